"""One reading of the cloud: a problem, and the records that its names stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from nova_diskanti.collector.records import Node, Server
from nova_diskanti.consolidator.filter_replay import Caps
from nova_diskanti.model import Move, Problem


@dataclass(frozen=True)
class Reading:
    """``nodes`` and ``servers`` go by their names in the problem."""

    problem: Problem
    scope: frozenset[str] | None
    nodes: Mapping[str, Node]
    servers: Mapping[str, Server]
    #: The cells that could not be read. None of their hosts is in the problem.
    unread_cells: tuple[str, ...] = ()
    #: By server and node UUID, as in ``weights.Shortfalls``.
    shortfalls: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: The pairs of movable instances that must not come to share a host.
    apart: frozenset[tuple[str, str]] = frozenset()
    #: As ``filter_replay.refusals``, for this reading.
    refusals: Callable[[Sequence[Move]], Caps] = lambda moves: {}
    #: The instances that may move to other drives of their host.
    drive_moves: frozenset[str] = frozenset()
    #: For some of those, why their host will not do it.
    drive_refusals: Mapping[str, str] = field(default_factory=dict)

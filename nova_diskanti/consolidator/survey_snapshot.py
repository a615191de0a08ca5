"""One reading of the cloud: a problem, and what its names stand for."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from nova_diskanti.cloud.trees import Drive
from nova_diskanti.consolidator.caps import Caps
from nova_diskanti.model import Move, Problem


@dataclass(frozen=True)
class Node:
    """A compute node. ``drives`` is empty where it reports none."""

    uuid: str
    host: str
    disabled: bool
    disabled_reason: str | None
    up: bool
    drives: tuple[Drive, ...]
    #: The instances on it that could not be read, and are not in the problem.
    unread: tuple[str, ...] = ()
    zone: str = ""
    #: The same for nodes that can stand in for each other.
    kind: Hashable = None


@dataclass(frozen=True)
class Server:
    name: str
    stopped: bool
    volume_backed: bool


@dataclass(frozen=True)
class Snapshot:
    """``nodes`` and ``servers`` go by the names of the problem's hosts and instances.

    A closed drive has size 0, so it stays full whatever leaves it. Disks that
    Placement has on no drive are on further drives of size 0, after the real ones.
    """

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
    #: As ``survey_replay.refusals``, for this reading.
    refusals: Callable[[Sequence[Move]], Caps] = lambda moves: {}

"""A plan that moves running instances, and the limits that it keeps to."""

import heapq
from collections.abc import Collection
from dataclasses import dataclass

from nova_diskanti.exception import InvalidProblem
from nova_diskanti.model.plan import Status
from nova_diskanti.model.problem import Flavor


@dataclass(frozen=True)
class Move:
    """An instance's move to ``target``, with disk ``k`` on drive ``disks[k]``.

    Where ``target`` is ``source``, it is a drive move: only some disks change drives.
    """

    instance: str
    source: str
    target: str
    disks: tuple[int, ...]


def copied_gb(flavor: Flavor, before: tuple[int, ...], move: Move) -> int:
    """Return the size of the disks that a move copies from the drives ``before``."""
    if move.source != move.target:
        return sum(flavor.disks_gb)
    disks = zip(flavor.disks_gb, before, move.disks, strict=True)
    return sum(gb for gb, old, new in disks if old != new)


@dataclass(frozen=True)
class Stay:
    """An instance that keeps its host in use, and why it is not moved."""

    instance: str
    host: str
    reason: str


@dataclass(frozen=True)
class Limits:
    """How far a consolidation may go. The defaults set no limit.

    ``min_gain`` is the least saving that each move must bring, on average over a
    host's instances. ``headroom`` is the share of each resource, and
    ``spare_hosts`` the number of the largest hosts' worth of it, that must stay
    free on the hosts in use. Only hosts in ``scope`` are sources or targets.
    No move brings together a pair of instances that is in ``apart``. Only the instances
    in ``drive_moves`` may move to other drives of their own host.
    """

    max_moves: int | None = None
    max_gb: int | None = None
    min_gain: float = 0
    headroom: float = 0
    spare_hosts: int = 0
    scope: frozenset[str] | None = None
    apart: frozenset[tuple[str, str]] = frozenset()
    drive_moves: frozenset[str] | None = None

    def __post_init__(self) -> None:
        for name in ("max_moves", "max_gb", "min_gain", "headroom", "spare_hosts"):
            if (getattr(self, name) or 0) < 0:
                raise InvalidProblem(f"{name} is {getattr(self, name)}; give 0 or more")
        if self.headroom >= 1:
            raise InvalidProblem(f"headroom is {self.headroom}; give a share below 1")


def kept_free(limits: Limits, sizes: Collection[float]) -> float:
    """Return how much of a resource must stay free on hosts that have ``sizes``."""
    spare = sum(heapq.nlargest(limits.spare_hosts, sizes))
    return max(spare, limits.headroom * sum(sizes))


@dataclass(frozen=True)
class Consolidation:
    """Moves, in an order in which each fits while its source is still allocated.

    ``bound`` is a proven lower bound on the cost that any moves could reach, and
    the status is ``OPTIMAL`` where ``cost`` meets it. ``emptied`` are the hosts
    that the moves leave with nothing. For a drain, ``stays`` are the instances
    that could not be moved off.
    """

    status: Status
    cost_before: float
    cost: float
    bound: float
    moves: tuple[Move, ...] = ()
    copied_gb: int = 0
    emptied: tuple[str, ...] = ()
    stays: tuple[Stay, ...] = ()

"""Every sequence of moves on a very small cloud, the shortest first."""

import itertools
from collections import deque
from collections.abc import Hashable, Iterator

from nova_diskanti.engine.migration.layout import Layout, Rank
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance, Move

_MOST_MOVABLE, _MOST_HOSTS, _MOST_DRIVES = 12, 16, 8
_STEPS = 100_000


def search(
    layout: Layout, rank: Rank, bound: float, stop: Stop
) -> tuple[list[Move] | None, bool]:
    """Return moves that beat ``rank``, if any, and whether every layout was seen.

    The layout is left as it was. Once the best so far costs ``bound``, only
    sequences that are no longer are tried.
    """
    hosts = layout.problem.hosts
    if (
        sum(not layout.holds(i) for i in layout.instances()) > _MOST_MOVABLE
        or len(layout.on) > _MOST_HOSTS
        or any(len(hosts[host].disks_gb) > _MOST_DRIVES for host in layout.on)
    ):
        return None, False
    start, best, steps = len(layout.moves), None, 0
    essence_of = _Essence(layout)
    seen = {essence_of(): layout.rank[1:]}
    queue: deque[list[Move]] = deque([[]])
    while queue and steps < _STEPS and not stop.expired:
        path = queue.popleft()
        if rank[0] <= bound and start + len(path) >= rank[1]:
            break
        layout.redo(path)
        for move in list(_moves(layout)):
            steps += 1
            layout.move(*move)
            essence, effort = essence_of(), layout.rank[1:]
            if layout.affordable and (essence not in seen or effort < seen[essence]):
                seen[essence] = effort
                queue.append(layout.moves[start:])
                if layout.beats(rank):
                    best, rank = queue[-1], layout.rank
            layout.undo(start + len(path))
        layout.undo(start)
    return best, not queue and not stop.expired


def _moves(layout: Layout) -> Iterator[tuple[Instance, str, tuple[int, ...]]]:
    for instance in layout.largest_first(layout.instances()):
        if layout.holds(instance):
            continue
        sizes = layout.problem.flavors[instance.flavor].disks_gb
        for host in layout.targets:
            if layout.fit(instance, host) is None:
                continue
            drives, tried = _drives(layout, host), set()
            for disks in itertools.permutations(range(len(drives)), len(sizes)):
                alike = tuple(
                    sorted(zip(sizes, (drives[d] for d in disks), strict=True))
                )
                if alike not in tried:
                    tried.add(alike)
                    if layout.allows(instance, host, disks):
                        yield instance, host, disks


def _drives(layout: Layout, host: str) -> list[tuple[int, tuple[tuple[str, int], ...]]]:
    """Return each drive's free space and disks. Equal drives are interchangeable."""
    held: list[list[tuple[str, int]]] = [[] for _ in layout.ledger.drives[host]]
    for instance in layout.on[host].values():
        for disk, drive in enumerate(instance.disks):
            held[drive].append((instance.name, disk))
    free = layout.ledger.drives[host]
    return [(gb, tuple(sorted(disks))) for gb, disks in zip(free, held, strict=True)]


def _sort(layout: Layout, name: str) -> str:
    """Return all that tells a host from another, but for what is on it."""
    host, groups = layout.problem.hosts[name], layout.problem.groups.values()
    named = [i.hosts is None or name in i.hosts for i in layout.problem.instances]
    occupants = [group.occupants.get(name, 0) for group in groups]
    policy = host.flavors and sorted(host.flavors)
    terms = (host.cost, host.cost_per_vcpu, host.enabled, host.occupied, policy)
    return repr((sorted(host.amounts.items()), terms, named, occupants))


class _Essence:
    """The same for layouts that differ only by like hosts, drives or instances."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sorts = {host: _sort(layout, host) for host in layout.on}
        self._likes = {
            i.name: repr((i.flavor, i.group, i.movable, i.hosts and sorted(i.hosts)))
            for i in layout.instances()
        } | {name: repr(name) for name in layout.apart}
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Hashable, int] = {}

    def __call__(self) -> Hashable:
        return tuple(sorted(map(self._number, self._layout.on)))

    def _number(self, host: str) -> int:
        here = self._layout.on[host].values()
        key = (host, *((instance.name, instance.disks) for instance in here))
        if key not in self._known:
            free = self._layout.ledger.drives[host]
            order = sorted(range(len(free)), key=free.__getitem__)
            held = [(self._likes[i.name], *map(order.index, i.disks)) for i in here]
            shape = (self._sorts[host], tuple(sorted(free)), tuple(sorted(held)))
            self._known[key] = self._numbers.setdefault(shape, len(self._numbers))
        return self._known[key]

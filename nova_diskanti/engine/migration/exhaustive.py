"""Every sequence of moves on a very small cloud, the shortest first."""

import itertools
from collections import deque
from collections.abc import Hashable, Iterator

from nova_diskanti.engine.migration.simulated_cloud import Rank, SimulatedCloud
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance, Move

_MAX_MOVABLE, _MAX_HOSTS, _MAX_DRIVES = 12, 16, 8
_STEPS = 100_000


def search(
    cloud: SimulatedCloud, rank: Rank, bound: float, stop: Stop
) -> tuple[list[Move] | None, bool]:
    """Return moves that beat ``rank``, if any, and whether every state was visited.

    The cloud is left as it was. Once the best so far costs ``bound``, only
    sequences that are no longer are tried.
    """
    hosts = cloud.problem.hosts
    if (
        len(cloud.movable(cloud.instances())) > _MAX_MOVABLE
        or len(cloud.by_host) > _MAX_HOSTS
        or any(len(hosts[host].disks_gb) > _MAX_DRIVES for host in cloud.by_host)
    ):
        return None, False
    start, best, steps = len(cloud.moves), None, 0
    canonical_form = _CanonicalForm(cloud)
    seen = {canonical_form(): cloud.rank[1:]}
    queue: deque[list[Move]] = deque([[]])
    while queue and steps < _STEPS and not stop.expired:
        path = queue.popleft()
        if rank[0] <= bound and start + len(path) >= rank[1]:
            break
        cloud.redo(path)
        for move in list(_moves(cloud)):
            steps += 1
            cloud.move(*move)
            form, effort = canonical_form(), cloud.rank[1:]
            if cloud.within_budget and (form not in seen or effort < seen[form]):
                seen[form] = effort
                queue.append(cloud.moves[start:])
                if cloud.beats(rank):
                    best, rank = queue[-1], cloud.rank
            cloud.undo(start + len(path))
        cloud.undo(start)
    return best, not queue and not stop.expired


def _moves(cloud: SimulatedCloud) -> Iterator[tuple[Instance, str, tuple[int, ...]]]:
    for instance in cloud.largest_first(cloud.movable(cloud.instances())):
        sizes = cloud.problem.flavors[instance.flavor].disks_gb
        for host in cloud.targets:
            if cloud.fit(instance, host) is None:
                continue
            drives, tried = _drives(cloud, host), set()
            for disks in itertools.permutations(range(len(drives)), len(sizes)):
                chosen = (drives[drive] for drive in disks)
                alike = tuple(sorted(zip(sizes, chosen, strict=True)))
                if alike not in tried:
                    tried.add(alike)
                    if cloud.allows(instance, host, disks):
                        yield instance, host, disks


def _drives(
    cloud: SimulatedCloud, host: str
) -> list[tuple[int, tuple[tuple[str, int], ...]]]:
    """Return each drive's free space and disks. Equal drives are interchangeable."""
    held: list[list[tuple[str, int]]] = [[] for _ in cloud.ledger.drives[host]]
    for instance in cloud.on(host):
        for disk, drive in enumerate(instance.disks):
            held[drive].append((instance.name, disk))
    free = cloud.ledger.drives[host]
    return [(gb, tuple(sorted(disks))) for gb, disks in zip(free, held, strict=True)]


def _host_signature(cloud: SimulatedCloud, name: str) -> str:
    """Return all that distinguishes a host from another, except its instances."""
    host, groups = cloud.problem.hosts[name], cloud.problem.groups.values()
    named = [i.hosts is None or name in i.hosts for i in cloud.problem.instances]
    occupants = [group.occupants.get(name, 0) for group in groups]
    policy = host.flavors and sorted(host.flavors)
    terms = (host.cost, host.cost_per_vcpu, host.enabled, host.occupied, policy)
    return repr((sorted(host.amounts.items()), terms, named, occupants))


class _CanonicalForm:
    """A key that is unchanged by swapping equal hosts, drives or instances."""

    def __init__(self, cloud: SimulatedCloud) -> None:
        self._cloud = cloud
        self._host_signatures = {h: _host_signature(cloud, h) for h in cloud.by_host}
        self._instance_signatures = {
            i.name: repr((i.flavor, i.group, i.movable, i.hosts and sorted(i.hosts)))
            for i in cloud.instances()
        } | {name: repr(name) for name in cloud.apart}
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Hashable, int] = {}

    def __call__(self) -> Hashable:
        return tuple(sorted(map(self._number, self._cloud.by_host)))

    def _number(self, host: str) -> int:
        here = self._cloud.on(host)
        key = (host, *((instance.name, instance.disks) for instance in here))
        if key not in self._known:
            free = self._cloud.ledger.drives[host]
            order = sorted(range(len(free)), key=free.__getitem__)
            held = [
                (self._instance_signatures[i.name], *map(order.index, i.disks))
                for i in here
            ]
            signature = self._host_signatures[host]
            shape = (signature, tuple(sorted(free)), tuple(sorted(held)))
            self._known[key] = self._numbers.setdefault(shape, len(self._numbers))
        return self._known[key]

"""Every sequence of moves on a very small cloud, the shortest first."""

import itertools
from collections import deque
from collections.abc import Hashable, Iterator, Sequence

from nova_diskanti.engine.migration.simulated_cloud import Rank, SimulatedCloud
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance, Move
from nova_diskanti.model.spread import choose_drives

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
    walk = _Walk(cloud, rank, bound, stop)
    while True:
        rearranged = frozenset(walk.short_of_drives)
        complete = walk.run(rearranged)
        if walk.exhausted or walk.short_of_drives == rearranged:
            return walk.best, complete


class _Walk:
    """A breadth-first search, with one budget of steps for all its runs.

    Drive moves multiply the states, and can help only on a host whose drives alone
    have refused a migration. So a run makes them only on the hosts that it is given.
    If it finds no other such host, drive moves elsewhere reach no other cost.
    """

    def __init__(
        self, cloud: SimulatedCloud, rank: Rank, bound: float, stop: Stop
    ) -> None:
        self._cloud, self._rank, self._bound, self._stop = cloud, rank, bound, stop
        self._canonical_form, self._steps = _CanonicalForm(cloud), 0
        drives = cloud.ledger.drives
        self._overfull = {h for h in cloud.by_host if min(drives[h], default=0) < 0}
        self.best: list[Move] | None = None
        self.short_of_drives: set[str] = set()

    @property
    def exhausted(self) -> bool:
        return self._steps >= _STEPS or self._stop.expired

    def run(self, rearranged: frozenset[str]) -> bool:
        """Return whether every state was visited."""
        cloud, start = self._cloud, len(self._cloud.moves)
        seen = {self._canonical_form(): cloud.rank[1:]}
        queue: deque[list[Move]] = deque([[]])
        while queue and not self.exhausted:
            path = queue.popleft()
            if self._rank[0] <= self._bound and start + len(path) >= self._rank[1]:
                break
            cloud.redo(path)
            for move in list(self._moves(rearranged)):
                self._steps += 1
                cloud.move(*move)
                form, effort = self._canonical_form(), cloud.rank[1:]
                if cloud.within_budget and (form not in seen or effort < seen[form]):
                    seen[form] = effort
                    queue.append(cloud.moves[start:])
                    if cloud.beats(self._rank):
                        self.best, self._rank = queue[-1], cloud.rank
                cloud.undo(start + len(path))
            cloud.undo(start)
        return not (queue or self._stop.expired) and self.short_of_drives == rearranged

    def _moves(
        self, rearranged: frozenset[str]
    ) -> Iterator[tuple[Instance, str, tuple[int, ...]]]:
        cloud = self._cloud
        for instance in cloud.largest_first(cloud.movable(cloud.instances())):
            for host in cloud.targets:
                if cloud.fit(instance, host) is not None:
                    yield from _layouts(cloud, instance, host)
                elif self._drive_moves_may_help(instance, host):
                    self.short_of_drives.add(host)
        for host in sorted(rearranged):
            for instance in cloud.largest_first(cloud.on(host)):
                if cloud.may_change_drives(instance):
                    yield from _layouts(cloud, instance, host)

    def _drive_moves_may_help(self, instance: Instance, host: str) -> bool:
        cloud, free = self._cloud, self._cloud.ledger.drives[host]
        if host in self.short_of_drives or cloud.limits.drive_moves == frozenset():
            return False
        disks = cloud.problem.flavors[instance.flavor].disks
        return (
            len(free) > 1
            and cloud.fits_but_for_drives(instance, host)
            and (cloud.gb(instance) <= sum(free) or host in self._overfull)
            and choose_drives(disks, cloud.problem.hosts[host].drives) is not None
        )


def _layouts(
    cloud: SimulatedCloud, instance: Instance, host: str
) -> Iterator[tuple[Instance, str, tuple[int, ...]]]:
    """Yield each move to a host, but one only of those that swap equal things."""
    disks: Sequence[Hashable] = cloud.problem.flavors[instance.flavor].disks
    if host == instance.host:
        disks = range(len(disks))
    drives, tried = _drives(cloud, host), set()
    kinds = [disks.index(disk) for disk in disks]
    for chosen in itertools.permutations(range(len(drives)), len(disks)):
        alike = tuple(sorted(zip(kinds, map(drives.__getitem__, chosen), strict=True)))
        if alike not in tried:
            tried.add(alike)
            if cloud.allows(instance, host, chosen):
                yield instance, host, chosen


def _drives(cloud: SimulatedCloud, host: str) -> list[int]:
    """Return for each drive the first that equals it, in its state and its disks."""
    held: list[set[tuple[str, int]]] = [set() for _ in cloud.ledger.drives[host]]
    for instance in cloud.on(host):
        for disk, drive in enumerate(instance.disks):
            held[drive].add((instance.name, disk))
    drives = list(zip(cloud.ledger.drives_of(host), held, strict=True))
    return [drives.index(drive) for drive in drives]


def _host_signature(cloud: SimulatedCloud, name: str) -> str:
    """Return all that distinguishes a host from another, except its instances."""
    host, groups = cloud.problem.hosts[name], cloud.problem.groups.values()
    named = [i.hosts is None or name in i.hosts for i in cloud.problem.instances]
    occupants = [group.occupants.get(name, 0) for group in groups]
    policy = host.flavors and sorted(host.flavors)
    terms = (host.cost, host.cost_per_vcpu, host.enabled, host.occupied, policy)
    place = (host.rack if cloud.wide_groups else None, host.zone)
    return repr((sorted(host.amounts.items()), terms, named, occupants, place))


class _CanonicalForm:
    """A key that is unchanged by swapping equal hosts, drives or instances."""

    def __init__(self, cloud: SimulatedCloud) -> None:
        self._cloud = cloud
        self._host_signatures = {h: _host_signature(cloud, h) for h in cloud.by_host}
        self._instance_signatures = {
            i.name: repr(
                [
                    i.flavor,
                    i.group,
                    i.movable,
                    cloud.may_change_drives(i),
                    i.hosts and sorted(i.hosts),
                ]
            )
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
            bare, free = (
                self._cloud.problem.hosts[host],
                self._cloud.ledger.drives[host],
            )
            drives = [
                (gb, one.drive_class or "", one.in_use, one.dedicated)
                for gb, one in zip(free, bare.drives, strict=True)
            ]
            order = sorted(range(len(drives)), key=drives.__getitem__)
            held = [
                (self._instance_signatures[i.name], *map(order.index, i.disks))
                for i in here
            ]
            signature = self._host_signatures[host]
            shape = (signature, tuple(sorted(drives)), tuple(sorted(held)))
            self._known[key] = self._numbers.setdefault(shape, len(self._numbers))
        return self._known[key]

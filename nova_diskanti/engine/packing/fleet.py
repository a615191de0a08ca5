"""The hosts of a problem as arrays, as they are at one moment."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, padded
from nova_diskanti.engine.packing.tags import EMPTY, TaggedDisk, has
from nova_diskanti.model import (
    Across,
    Flavor,
    Ledger,
    Placement,
    Policy,
    Problem,
    Request,
)
from nova_diskanti.model.problem import Domain
from nova_diskanti.model.spread import speed_rank


class Assignment(NamedTuple):
    """Where one instance of a request goes. ``host`` is a row of the fleet."""

    request: int
    host: int
    disks: tuple[int, ...]


class Fleet:
    """One row for each host, in the problem's order. Free amounts can be negative."""

    def __init__(self, problem: Problem) -> None:
        ledger = Ledger(problem)
        hosts = list(problem.hosts.values())
        self.problem = problem
        self.names = list(problem.hosts)
        self.rows = {name: row for row, name in enumerate(self.names)}
        extra = {name for f in problem.flavors.values() for name in f.resources}
        self.resources = ["vcpus", "ram_mb", *sorted(extra)]
        self.free = np.array(
            [[ledger.free[h].get(r, 0) for r in self.resources] for h in self.names],
            np.int64,
        ).reshape(len(hosts), len(self.resources))
        self.drives = padded([ledger.drives[name] for name in self.names])
        #: The classes that some flavor asks for, by their number in a tag.
        self.drive_classes = _asked_classes(problem)
        #: The disks of each flavor, in its own order.
        self.disks = {name: self._tagged(f) for name, f in problem.flavors.items()}
        #: For each drive, its tag and the ``speed_rank`` of its class.
        self.tags, self.speeds = self._class_tags()
        #: The drives that hold a dedicated disk, and so take no other.
        self.dedicated = np.zeros(self.drives.shape, bool)
        self._mark_dedication(ledger)
        self.enabled = np.array([host.enabled for host in hosts], bool)
        #: What it would add to the cost to put a first instance on each host.
        opening = [0 if ledger.in_use(host.name) else host.cost for host in hosts]
        self.cost = np.array(opening, float)
        self.rate = np.array([host.cost_per_vcpu for host in hosts], float)
        self.paid = ledger.cost
        self._members = {
            group: [self.rows.get(host, -1) for host in members.elements()]
            for group, members in ledger.members.items()
        }
        self._permitted: dict[tuple[str, frozenset[str] | None], Bools] = {}
        self._domains: dict[Across, tuple[Ints, dict[Domain, int]]] = {}

    def _tagged(self, flavor: Flavor) -> tuple[TaggedDisk, ...]:
        return tuple(
            TaggedDisk(gb, 2 * self.drive_classes.index(name) + EMPTY * dedicated)
            for gb, name, dedicated in flavor.disks
        )

    def _class_tags(self) -> tuple[Ints, Ints]:
        tags, speeds = np.zeros((2, *self.drives.shape), int)
        rows = defaultdict(list)
        for row, host in enumerate(self.problem.hosts.values()):
            rows[host.classes].append(row)
        numbers = {name: number for number, name in enumerate(self.drive_classes)}
        for names, alike in rows.items():
            tags[alike, : len(names)] = [2 * numbers.get(name, 0) for name in names]
            speeds[alike, : len(names)] = list(map(speed_rank, names))
        return tags, speeds

    def _mark_dedication(self, ledger: Ledger) -> None:
        disks = {disk for own in self.disks.values() for disk in own if disk.dedicated}
        in_use = np.zeros(self.drives.shape, bool)
        for row, host in enumerate(self.problem.hosts.values()):
            if disks or host.dedicated_drives:
                for index in range(len(host.disks_gb)):
                    drive = ledger.drive(host.name, index)
                    in_use[row, index] = drive.in_use or drive.dedicated
                    self.dedicated[row, index] = drive.dedicated
        for gb, tag in disks:
            suits = has(self.tags, tag & ~EMPTY) & (self.drives >= gb)
            self.tags[suits & ~in_use] |= EMPTY

    @property
    def usable_gb(self) -> Ints:
        """What each drive has free for a new disk, or -1 if it takes none."""
        return np.where(self.dedicated, -1, self.drives.clip(-1))

    def need(self, flavor: Flavor) -> Ints:
        amounts = flavor.amounts
        return np.array([amounts.get(name, 0) for name in self.resources], np.int64)

    def permitted(self, request: Request) -> Bools:
        """Return the hosts that a request may use, whatever they have free."""
        key = (request.flavor, request.hosts)
        if key not in self._permitted:
            takes = [
                (host.flavors is None or request.flavor in host.flavors)
                and (request.hosts is None or name in request.hosts)
                for name, host in self.problem.hosts.items()
            ]
            self._permitted[key] = self.enabled & np.array(takes, bool)
        return self._permitted[key]

    def candidates(self, request: Request) -> Bools:
        """Return the permitted hosts that its group allows and that have capacity."""
        flavor = self.problem.flavors[request.flavor]
        named = [self.resources.index(name) for name in flavor.amounts]
        enough = (self.free[:, named] >= self.need(flavor)[named]).all(axis=1)
        hosts = self.permitted(request) & enough
        if request.group is not None:
            hosts &= self.group_capacity(request.group) > 0
        return hosts

    def group_capacity(self, name: str) -> Ints:
        """Return how many more members each host, with its rack or zone, may take."""
        group, members = self.problem.groups[name], self._members[name]
        # A member on a host that the problem leaves out is counted in row -1.
        here = np.bincount(np.array(members, int) + 1, minlength=len(self.names) + 1)
        if group.policy is Policy.AFFINITY:
            return np.where(here[1:] == len(members), 2**31, 0)
        near = here[1:]
        if group.across is not Across.HOST:
            labels, numbers = self.domains(group.across)
            counts = np.bincount(labels, near).astype(int)
            for place, count in group.elsewhere.items():
                if (group.across, place) in numbers:
                    counts[numbers[group.across, place]] += count
            near = counts[labels]
        return np.maximum(group.max_per_host - near, 0)

    def domains(self, across: Across) -> tuple[Ints, dict[Domain, int]]:
        """Return the number of each host's rack or zone, and those numbers by name."""
        if across not in self._domains:
            numbers: dict[Domain, int] = {}
            labels = [
                numbers.setdefault(across.domain(h.name, h.rack, h.zone), len(numbers))
                for h in self.problem.hosts.values()
            ]
            self._domains[across] = np.array(labels, int), numbers
        return self._domains[across]

    def is_unbound_affinity_group(self, name: str | None) -> bool:
        """Return whether this is an affinity group that has no member yet."""
        if name is None or self._members[name]:
            return False
        return self.problem.groups[name].policy is Policy.AFFINITY

    def placements(self, assignments: Iterable[Assignment]) -> list[Placement]:
        """Return assignments as placements. The instances have no names yet."""
        return [
            Placement("", s.request, self.names[s.host], s.disks)
            for s in sorted(assignments)
        ]

    def after(self, assignments: Iterable[Assignment]) -> "Fleet":
        """Return the fleet with these instances on it. ``paid`` stays as it was."""
        fleet = copy.copy(self)
        fleet.free, fleet.drives = self.free.copy(), self.drives.copy()
        fleet.tags, fleet.dedicated = self.tags.copy(), self.dedicated.copy()
        fleet.cost = self.cost.copy()
        some_empty = (self.tags & EMPTY).any()
        fleet._members = {name: [*rows] for name, rows in self._members.items()}
        needs = {name: self.need(f) for name, f in self.problem.flavors.items()}
        for index, host, disks in assignments:
            request = self.problem.requests[index]
            fleet.free[host] -= needs[request.flavor]
            fleet.cost[host] = 0
            for drive, disk in zip(disks, self.disks[request.flavor], strict=True):
                fleet.drives[host, drive] -= disk.gb
                if some_empty:
                    fleet.tags[host, drive] &= ~EMPTY
                    fleet.dedicated[host, drive] = disk.dedicated
            if request.group is not None:
                fleet._members[request.group].append(host)
        return fleet


def _asked_classes(problem: Problem) -> list[str | None]:
    """Return None, then the classes that flavors name, the slowest first."""
    names = {name for f in problem.flavors.values() for name in f.classes} - {None}
    return [None, *sorted(names, key=lambda name: (speed_rank(name), name))]

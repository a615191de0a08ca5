"""Converting requests and hosts to a PackingTask, and packings to assignments."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Bools, Floats, Ints, group_equal_rows
from nova_diskanti.engine.packing import bins, scarce_drives, tags
from nova_diskanti.engine.packing.fleet import Assignment, Fleet
from nova_diskanti.engine.packing.solution import Packing
from nova_diskanti.engine.packing.task import (
    VCPUS,
    Classes,
    HostLoad,
    Kinds,
    PackingTask,
)
from nova_diskanti.model import Across, Policy, Request


@dataclass
class _Kind:
    #: One request for each instance in a unit, representing all equal ones.
    members: list[Request]
    #: For each unit in demand, the index of each member's request.
    units: list[Sequence[int]]


class Encoding:
    """``task`` places the given requests. Other flavors are kinds with no demand."""

    def __init__(self, fleet: Fleet, requests: Iterable[int]) -> None:
        self._fleet = fleet
        self._kinds = _kinds(fleet, requests)
        #: For each flavor, the positions of its disks by falling precedence.
        self._disk_order = {
            name: sorted(range(len(own)), key=lambda k: tags.precedence(own[k]))[::-1]
            for name, own in fleet.disks.items()
        }
        self._usable_gb = fleet.usable_gb
        kinds, groups = self._needs()
        demand = np.array([len(kind.units) for kind in self._kinds], int)

        drives, drive_tags = self._usable_gb, fleet.tags * (self._usable_gb >= 0)
        self._drive_order = np.lexsort((drive_tags, -drives), axis=1)
        drives = np.take_along_axis(drives, self._drive_order, axis=1)
        drive_tags = np.take_along_axis(drive_tags, self._drive_order, axis=1)
        free = np.column_stack([fleet.free.clip(0), *map(fleet.group_capacity, groups)])
        allowed = np.ones((len(free), len(kinds)), bool)
        for k, kind in enumerate(self._kinds):
            for member in set(kind.members):
                allowed[:, k] &= fleet.candidates(member)
        quotas, shared_by = self._quotas(kinds, groups, demand, free, allowed)

        # Every plan pays the lowest rate on every vCPU, so that part is a constant.
        lowest = fleet.rate.min() if len(free) else 0.0
        prices = np.column_stack([fleet.cost, fleet.rate - lowest])
        self._fixed = fleet.paid + lowest * float(demand @ kinds.need[:, VCPUS])
        self._unit, integer_costs = cost_unit(prices)
        prices = np.rint(prices / self._unit) if integer_costs else prices / self._unit

        alike = [free, drives, drive_tags, allowed, prices.view(np.int64)]
        first, self._class_of = group_equal_rows(
            np.column_stack([*alike, *shared_by.values()])
        )
        host = free[first], drives[first], drive_tags[first]
        most = bins.max_units_by_kind(kinds, allowed[first], *host)
        quota_of = np.full(most.shape, -1, np.int32)
        for column, quota in shared_by.items():
            quota_of[:, kinds.need[:, column] > 0] = quota[first, None]
        classes = Classes(*host, prices[first, 0], prices[first, 1], most, quota_of)
        count = np.bincount(self._class_of, minlength=len(first))
        self.task = PackingTask(kinds, classes, demand, count, quotas, integer_costs)

    def _needs(self) -> tuple[Kinds, list[str]]:
        """Return the kinds, and the anti-affinity groups that count as resources."""
        problem = self._fleet.problem
        units: Counter[str] = Counter()
        for kind in self._kinds:
            if (group := kind.members[0].group) is not None:
                units[group] += len(kind.units)
        shared = [name for name, count in units.items() if count > 1]
        groups = [g for g in shared if problem.groups[g].policy is Policy.ANTI_AFFINITY]
        resource_count = len(self._fleet.resources)
        column = {group: resource_count + index for index, group in enumerate(groups)}
        need = np.zeros((len(self._kinds), resource_count + len(groups)), np.int64)
        disk_sets = []
        for k, kind in enumerate(self._kinds):
            flavors = [problem.flavors[member.flavor] for member in kind.members]
            need[k, :resource_count] = sum(map(self._fleet.need, flavors))
            if (group := kind.members[0].group) in column:
                need[k, column[group]] = 1
            disk_sets.append(self._disk_sets(flavor.name for flavor in flavors))
        return Kinds(need, tuple(disk_sets), resource_count), groups

    def _disk_sets(self, flavors: Iterable[str]) -> tags.TaggedSets:
        disks, order = self._fleet.disks, self._disk_order
        disk_sets = tuple(tuple(disks[f][k] for k in order[f]) for f in flavors)
        return tags.enlarged(disk_sets, self._usable_gb, self._fleet.tags)

    def _quotas(
        self, kinds: Kinds, groups: list[str], demand: Ints, free: Ints, allowed: Bools
    ) -> tuple[Ints, dict[int, Ints]]:
        """Return the quotas, and by a group's column the one that each host draws on.

        A rack or zone needs none if it has room for all the new members, or has only
        one host for them: that host's column in ``free`` is then the whole rule.
        """
        quotas: list[int] = []
        shared_by = {}
        for column, name in enumerate(groups, kinds.resource_count):
            if (across := self._fleet.problem.groups[name].across) is Across.HOST:
                continue
            members, room = kinds.need[:, column] > 0, free[:, column]
            labels, _ = self._fleet.domains(across)
            hosts = allowed[:, members].any(axis=1) & (room < demand[members].sum())
            hosts &= np.bincount(labels, hosts)[labels] > 1
            if hosts.any():
                _, first, index = np.unique(labels[hosts], True, True)
                shared_by[column] = np.full(len(hosts), -1)
                shared_by[column][hosts] = len(quotas) + index
                quotas += room[hosts][first].tolist()
        return np.array(quotas, int), shared_by

    def volume(self, counts: Mapping[str, int]) -> Ints:
        """Return the ``Kinds.volume`` of so many instances of each flavor."""
        fleet, kinds = self._fleet, self.task.kinds
        need = np.array([fleet.need(fleet.problem.flavors[name]) for name in counts])
        disk_sets = tuple(self._disk_sets([name]) for name in counts)
        some = Kinds(need, disk_sets, kinds.resource_count)
        volume = kinds.volume_of(need, kinds.by_tag(some.disks, some.tags))
        return np.array(list(counts.values())) @ volume

    def hosts(self) -> list[list[int]]:
        """Return the fleet's rows that make up each class."""
        rows: list[list[int]] = [[] for _ in self.task.count]
        for row, cls in enumerate(self._class_of.tolist()):
            rows[cls].append(row)
        return rows

    def total(self, cost: float) -> float:
        """Return what the whole cloud costs, given the cost of a packing."""
        return float(self._fixed + cost * self._unit)

    def decode(self, loads: Iterable[HostLoad]) -> list[Assignment]:
        """Return the loads' instances, with their disks off scarce drives if may be."""
        hosts = [iter(rows) for rows in self.hosts()]
        units = [iter(kind.units) for kind in self._kinds]
        requests = self._fleet.problem.requests
        assignments = []
        for load in loads:
            host = next(hosts[load.cls])
            layouts = self._drive_order[host][load.drives].tolist()
            for kind, layout in zip(load.kinds.tolist(), layouts, strict=True):
                drives = iter(layout)
                for request in next(units[kind]):
                    order = self._disk_order[requests[request].flavor]
                    disks = [0] * len(order)
                    for position in order:
                        disks[position] = next(drives)
                    assignments.append(Assignment(request, host, tuple(disks)))
        return scarce_drives.vacate(self._fleet, assignments, self.task.drive_ranks)

    def encode(self, assignments: Iterable[Assignment]) -> Packing:
        """Return assignments of all the requests as a packing: ``decode`` inverted."""
        found = defaultdict(list)
        for assignment in assignments:
            found[assignment.request].append(assignment)
        requests = self._fleet.problem.requests
        position = np.argsort(self._drive_order, axis=1).tolist()
        width = self.task.kinds.disks.shape[1]
        on_host = defaultdict(list)
        for k, kind in enumerate(self._kinds):
            for unit in kind.units:
                layout = []
                for request in unit:
                    _, host, disks = found[request].pop()
                    order = self._disk_order[requests[request].flavor]
                    layout += [position[host][disks[disk]] for disk in order]
                on_host[host].append([k, *layout, *[-1] * (width - len(layout))])
        loads = []
        for host, units in sorted(on_host.items()):
            table, cls = np.array(units), int(self._class_of[host])
            loads.append(HostLoad(cls, table[:, 0], table[:, 1:].astype(np.int16)))
        return Packing(self.task, loads)


def _kinds(fleet: Fleet, requests: Iterable[int]) -> list[_Kind]:
    kinds: dict[Hashable, _Kind] = {}
    asked = set()
    for index in requests:
        request = fleet.problem.requests[index]
        asked.add(request.flavor)
        if fleet.is_unbound_affinity_group(request.group):
            kind = kinds.setdefault(request.group, _Kind([], [[]]))
            kind.members += [request] * request.count
            kind.units[0] = [*kind.units[0], *[index] * request.count]
        else:
            key = (request.flavor, request.group, request.hosts)
            kind = kinds.setdefault(key, _Kind([request], []))
            kind.units += [(index,)] * request.count
    others = [name for name in fleet.problem.flavors if name not in asked]
    return [*kinds.values(), *(_Kind([Request(name)], []) for name in others)]


def cost_unit(prices: Floats) -> tuple[float, bool]:
    """Return the unit to count costs in, and whether all are whole multiples of it."""
    values = np.unique(prices[prices > 0])
    if not len(values):
        return 1.0, True
    for digits in range(7):
        scaled = values * 10**digits
        if scaled[-1] < 2**53 and np.allclose(scaled, np.rint(scaled), 1e-13, 0):
            unit = np.gcd.reduce(np.rint(scaled).astype(np.int64)) / 10**digits
            if values[-1] / unit <= 1e7:
                return float(unit), True
    return float(values[-1] / 1e5), False

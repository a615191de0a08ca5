"""Converting requests and hosts to a PackingTask, and packings to assignments."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Floats, group_equal_rows
from nova_diskanti.engine.packing import bins
from nova_diskanti.engine.packing.fleet import Assignment, Fleet
from nova_diskanti.engine.packing.solution import Packing
from nova_diskanti.engine.packing.task import (
    VCPUS,
    Classes,
    HostLoad,
    Kinds,
    PackingTask,
)
from nova_diskanti.model import Policy, Request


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
        #: For each flavor, the positions of its disks from largest to smallest.
        self._disk_order = {
            name: sorted(range(len(f.disks_gb)), key=f.disks_gb.__getitem__)[::-1]
            for name, f in fleet.problem.flavors.items()
        }
        kinds, groups = self._needs()
        demand = np.array([len(kind.units) for kind in self._kinds], int)

        self._drive_order = np.argsort(-fleet.drives, axis=1, kind="stable")
        drives = np.take_along_axis(fleet.drives, self._drive_order, axis=1).clip(-1)
        free = np.column_stack([fleet.free.clip(0), *map(fleet.group_capacity, groups)])
        allowed = np.ones((len(free), len(kinds)), bool)
        for k, kind in enumerate(self._kinds):
            for member in set(kind.members):
                allowed[:, k] &= fleet.candidates(member)

        # Every plan pays the lowest rate on every vCPU, so that part is a constant.
        lowest = fleet.rate.min() if len(free) else 0.0
        prices = np.column_stack([fleet.cost, fleet.rate - lowest])
        self._fixed = fleet.paid + lowest * float(demand @ kinds.need[:, VCPUS])
        self._unit, integer_costs = cost_unit(prices)
        prices = np.rint(prices / self._unit) if integer_costs else prices / self._unit

        first, self._class_of = group_equal_rows(
            np.column_stack([free, drives, allowed, prices.view(np.int64)])
        )
        free, drives, most = free[first], drives[first], allowed[first].astype(int)
        for k, disk_sets in enumerate(kinds.disk_sets):
            most[:, k] *= bins.max_units(kinds.need[k], disk_sets, free, drives)
        classes = Classes(free, drives, prices[first, 0], prices[first, 1], most)
        count = np.bincount(self._class_of, minlength=len(first))
        self.task = PackingTask(kinds, classes, demand, count, integer_costs)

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
            disk_sets.append(tuple(tuple(sorted(f.disks_gb)[::-1]) for f in flavors))
        return Kinds(need, tuple(disk_sets), resource_count), groups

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
        return assignments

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

"""The hosts of a problem as arrays, as they are at one moment."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, padded
from nova_diskanti.model import Flavor, Ledger, Placement, Policy, Problem, Request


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
        """Return how many more members of a group each host may take."""
        group, members = self.problem.groups[name], self._members[name]
        # A member on a host that the problem leaves out is counted in row -1.
        here = np.bincount(np.array(members, int) + 1, minlength=len(self.names) + 1)
        if group.policy is Policy.AFFINITY:
            return np.where(here[1:] == len(members), 2**31, 0)
        return np.maximum(group.max_per_host - here[1:], 0)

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
        fleet.cost = self.cost.copy()
        fleet._members = {name: [*rows] for name, rows in self._members.items()}
        needs = {name: self.need(f) for name, f in self.problem.flavors.items()}
        for index, host, disks in assignments:
            request = self.problem.requests[index]
            sizes = self.problem.flavors[request.flavor].disks_gb
            fleet.free[host] -= needs[request.flavor]
            fleet.cost[host] = 0
            for drive, size in zip(disks, sizes, strict=True):
                fleet.drives[host, drive] -= size
            if request.group is not None:
                fleet._members[request.group].append(host)
        return fleet

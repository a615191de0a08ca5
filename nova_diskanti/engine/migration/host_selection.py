"""Which hosts to keep in use, if their capacity could be pooled."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from nova_diskanti.engine.arrays import Bools, Floats, Ints, group_equal_rows
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.packing.encoding import cost_unit
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model, Solution
from nova_diskanti.model import Across, Host
from nova_diskanti.model.problem import Domain

_NODES = 100


class HostSelection:
    """An integer program that says how many of each set of equal hosts stay in use."""

    def __init__(self, cloud: SimulatedCloud, search: Search) -> None:
        self._cloud, self._search = cloud, search
        hosts = [cloud.problem.hosts[name] for name in cloud.by_host]
        load = np.array([cloud.load(name) for name in cloud.by_host])
        capacity = np.array([self._capacity_of(host) for host in hosts])
        #: For racks and for zones, how many must be in use.
        self._needed = _domains_needed(cloud)
        numbers = [self._zone_numbers(), *map(self._domain_numbers, self._needed)]
        facts = [
            (host.cost, host.cost_per_vcpu, len(here), cloud.can_be_emptied(host.name))
            for host, here in zip(hosts, cloud.by_host.values(), strict=True)
        ]
        most = np.maximum(capacity, load)
        table = np.column_stack([facts, load[:, cloud.volumes.gb], *numbers, most])
        first, self._labels = group_equal_rows(table)
        self._count = np.bincount(self._labels)
        sets = table[first]
        self._cost, self._rate, self._moves, self._emptiable, self._gb = sets[:, :5].T
        self._zone, *self._domains = sets[:, 5 : 5 + len(numbers)].T.astype(int)
        self._capacity, self._load = most[first], load.sum(axis=0)
        self._zone_loads = [
            load[np.equal(numbers[0], zone)].sum(axis=0)
            for zone in range(len(cloud.closed_zones))
        ]
        self._in_use = np.bincount(
            self._labels, [*map(cloud.ledger.in_use, cloud.by_host)]
        )
        self._unit, self._integer_costs = cost_unit(table[:, :2])

    def _capacity_of(self, host: Host) -> Floats:
        """A disk on a drive that is too small, or of another class, uses no other."""
        cloud, volumes = self._cloud, self._cloud.volumes
        capacity = cloud.capacity[host.name] * host.enabled
        plain = volumes.width == volumes.gb + 1 and not host.dedicated_drives
        if plain and min(cloud.ledger.drives[host.name], default=0) >= 0:
            return capacity
        return capacity + host.enabled * volumes.excess(host, cloud.on(host.name))

    def _zone_numbers(self) -> list[int]:
        """Return the index of each host's closed zone, or -1."""
        zones = enumerate(self._cloud.closed_zones)
        numbers = {host: number for number, hosts in zones for host in hosts}
        return [numbers.get(host, -1) for host in self._cloud.by_host]

    def _domain_numbers(self, across: Across) -> list[int]:
        """Return a number for each host's rack or zone, or -1 if it is its own."""
        numbers: dict[str, int] = {}
        hosts = (self._cloud.problem.hosts[name] for name in self._cloud.by_host)
        domains = (across.domain(host.name, host.rack, host.zone) for host in hosts)
        return [
            numbers.setdefault(name, len(numbers)) if kind is across else -1
            for kind, name in domains
        ]

    def bound(self) -> float:
        """Return a cost of the whole cloud that no moves within the scope can beat."""
        ledger = self._cloud.ledger
        inside = math.fsum(map(ledger.cost_of, self._cloud.by_host))
        units = max(0.0, self._solve(self._model(0, 0)[0]).bound)
        if self._integer_costs:
            units = math.ceil(units - min(0.5, 1e-6 * max(1.0, units)))
        return ledger.cost - inside + min(inside, units * self._unit)

    def keep(self, slack: float) -> frozenset[str] | None:
        """Return the cheapest hosts with ``slack`` to spare; fewer moves break ties."""
        cloud, limits = self._cloud, self._cloud.limits
        # Too small to outweigh a unit of cost on any one host.
        tie = self._moves + self._gb / (self._gb.max() + 1) / 2
        least_gain = limits.min_gain / self._unit * self._moves
        move_cost = least_gain + tie / (tie.max() + 1) / 100
        model, kept = self._model(move_cost, slack)
        for most, spent, each in (
            (limits.max_moves, len(cloud.moves), self._moves),
            (limits.max_gb, cloud.copied_gb, self._gb),
        ):
            if most is not None:
                model.put(model.rows(self._count @ each - (most - spent)), kept, each)
        if limits.headroom or limits.spare_hosts:
            self._add_headroom(model, kept)
        if (values := self._solve(model).values) is None:
            return None
        left, keep = np.rint(values[kept]), set()
        for name, label in zip(cloud.by_host, self._labels, strict=True):
            if left[label] > 0:
                left[label] -= 1
                keep.add(name)
        return frozenset(keep)

    def _add_headroom(self, model: Model, kept: Ints) -> None:
        """A class or a zone that is short already needs no more than it has in use."""
        limits = self._cloud.limits
        for number, (inside, load) in enumerate(self._pools()):
            capacity = self._capacity[inside]
            spare = limits.spare_hosts * capacity.max(axis=0)
            share = 0 if number else limits.headroom
            need = np.maximum(load / (1 - share), load + spare) * (load > 0)
            capped = slice(0 if number else self._cloud.volumes.gb + 1, None)
            need[capped] = np.minimum(need, self._in_use[inside] @ capacity)[capped]
            model.put(model.rows(need), kept[inside, None], capacity)

    def _pools(self) -> Iterator[tuple[Bools, Floats]]:
        """Yield the sets that must hold a load: all, and those of each closed zone."""
        yield np.ones(len(self._count), bool), self._load
        for zone, load in enumerate(self._zone_loads):
            yield self._zone == zone, load

    def _model(self, move_cost: Floats | float, slack: float) -> tuple[Model, Ints]:
        """``move_cost`` is what it costs to empty a host of each set."""
        model, vcpus = Model(), self._cloud.volumes.vcpus
        kept = model.variables(self._count, self._cost / self._unit - move_cost)
        model.put(model.rows(self._count * (1 - self._emptiable)), kept)
        for inside, load in self._pools():
            capacity = self._capacity[inside]
            need = np.minimum(load * (1 + slack), self._count[inside] @ capacity)
            model.put(model.rows(need), kept[inside, None], capacity)
        for needed, domain in zip(self._needed.values(), self._domains, strict=True):
            # The last variable counts the hosts that are each a rack of their own.
            in_use = model.variables([*[1] * (domain.max() + 1), needed])
            model.put(model.rows(needed), in_use)
            rows = model.rows(upper=np.zeros(len(in_use)))
            model.put(rows, in_use)
            model.put(rows[domain], kept, -1)
        if self._rate.any():
            most = self._capacity[:, vcpus]
            used = model.variables(most * self._count, self._rate / self._unit, False)
            model.put(model.rows(self._load[vcpus]), used)
            rows = model.rows(upper=np.zeros(len(most)))
            model.put(rows, used)
            model.put(rows, kept, -most)
        return model, kept

    def _solve(self, model: Model) -> Solution:
        return self._search.solver.solve(model, self._search.stop, nodes=_NODES)


def _domains_needed(cloud: SimulatedCloud) -> dict[Across, int]:
    """Return the fewest racks, and zones, over which the groups can be spread."""
    members: dict[str, Counter[Domain]] = defaultdict(Counter)
    for one in cloud.instances() if cloud.wide_groups else ():
        if group := cloud.wide_groups.get(one.group or ""):
            members[group.name][group.domain(cloud.problem.hosts[one.host])] += 1
    needed: dict[Across, int] = {}
    for name, counts in members.items():
        across, most = (
            cloud.wide_groups[name].across,
            cloud.wide_groups[name].max_per_host,
        )
        # Members beyond the limit may stay where they are.
        within_limit = sum(min(count, most) for count in counts.values())
        needed[across] = max(needed.get(across, 0), math.ceil(within_limit / most))
    return needed

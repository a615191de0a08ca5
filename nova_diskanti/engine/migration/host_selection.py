"""Which hosts to keep in use, if their capacity could be pooled."""

import math

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints, group_equal_rows
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.packing.encoding import cost_unit
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model, Solution

_NODES = 100


class HostSelection:
    """An integer program that says how many of each set of equal hosts stay in use."""

    def __init__(self, cloud: SimulatedCloud, search: Search) -> None:
        self._cloud, self._search = cloud, search
        hosts = [cloud.problem.hosts[name] for name in cloud.by_host]
        load = np.array([cloud.load(name) for name in cloud.by_host])
        capacity = np.array([cloud.capacity[h.name] * h.enabled for h in hosts])
        facts = [
            (host.cost, host.cost_per_vcpu, len(here), cloud.can_be_emptied(host.name))
            for host, here in zip(hosts, cloud.by_host.values(), strict=True)
        ]
        table = np.column_stack([facts, load[:, -1], np.maximum(capacity, load)])
        first, self._labels = group_equal_rows(table)
        self._count = np.bincount(self._labels)
        sets = table[first]
        self._cost, self._rate, self._moves, self._emptiable, self._gb = sets[:, :5].T
        self._capacity, self._load = sets[:, 5:], load.sum(axis=0)
        self._unit, self._integer_costs = cost_unit(table[:, :2])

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
            spare = limits.spare_hosts * self._capacity.max(axis=0)
            need = np.maximum(self._load / (1 - limits.headroom), self._load + spare)
            rows = model.rows(need * (self._load > 0))
            model.put(rows, kept[:, None], self._capacity)
        if (values := self._solve(model).values) is None:
            return None
        left, keep = np.rint(values[kept]), set()
        for name, label in zip(cloud.by_host, self._labels, strict=True):
            if left[label] > 0:
                left[label] -= 1
                keep.add(name)
        return frozenset(keep)

    def _model(self, move_cost: Floats | float, slack: float) -> tuple[Model, Ints]:
        """``move_cost`` is what it costs to empty a host of each set."""
        model, vcpus = Model(), self._cloud.vcpus
        kept = model.variables(self._count, self._cost / self._unit - move_cost)
        model.put(model.rows(self._count * (1 - self._emptiable)), kept)
        need = np.minimum(self._load * (1 + slack), self._count @ self._capacity)
        model.put(model.rows(need), kept[:, None], self._capacity)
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

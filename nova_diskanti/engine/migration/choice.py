"""Which hosts to keep on, if their capacity could be pooled."""

import math

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints, distinct
from nova_diskanti.engine.migration.layout import Layout
from nova_diskanti.engine.packing.encoding import cost_unit
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model, Solution

_NODES = 100


class Choice:
    """An integer program that says how many of each set of like hosts stay on."""

    def __init__(self, layout: Layout, search: Search) -> None:
        self._layout, self._search = layout, search
        names = list(layout.on)
        hosts = [layout.problem.hosts[name] for name in names]
        load = np.array([layout.load(name) for name in names])
        room = np.array([layout.capacity[host.name] * host.enabled for host in hosts])
        facts = [
            (host.cost, host.cost_per_vcpu, len(here), layout.can_be_emptied(host.name))
            for host, here in zip(hosts, layout.on.values(), strict=True)
        ]
        table = np.column_stack([facts, load[:, -1], np.maximum(room, load)])
        first, self._labels = distinct(table)
        self._names = names
        self._count = np.bincount(self._labels)
        self._cost, self._rate, self._moves, self._free, self._gb = table[first, :5].T
        self._capacity, self._load = table[first, 5:], load.sum(axis=0)
        self._unit, self._whole = cost_unit(table[:, :2])

    def bound(self) -> float:
        """Return a cost of the whole cloud that no moves within the scope can beat."""
        ledger = self._layout.ledger
        inside = math.fsum(map(ledger.cost_of, self._names))
        units = max(0.0, self._solve(self._model(0, 0)[0]).bound)
        if self._whole:
            units = math.ceil(units - min(0.5, 1e-6 * max(1.0, units)))
        return ledger.cost - inside + min(inside, units * self._unit)

    def keep(self, slack: float) -> frozenset[str] | None:
        """Return the cheapest hosts with that share to spare, by the fewest moves."""
        layout, limits = self._layout, self._layout.limits
        # Too small to outweigh a unit of cost on any one host.
        tie = self._moves + self._gb / (self._gb.max() + 1) / 2
        toll = limits.min_gain / self._unit * self._moves + tie / (tie.max() + 1) / 100
        model, kept = self._model(toll, slack)
        for most, spent, each in (
            (limits.max_moves, len(layout.moves), self._moves),
            (limits.max_gb, layout.copied_gb, self._gb),
        ):
            if most is not None:
                model.put(model.rows(self._count @ each - (most - spent)), kept, each)
        spare = limits.spare_hosts * self._capacity.max(axis=0)
        need = np.maximum(self._load / (1 - limits.headroom), self._load + spare)
        if limits.headroom or limits.spare_hosts:
            model.put(
                model.rows(need * (self._load > 0)), kept[:, None], self._capacity
            )
        if (values := self._solve(model).values) is None:
            return None
        left, keep = np.rint(values[kept]), set()
        for name, label in zip(self._names, self._labels, strict=True):
            if left[label] > 0:
                left[label] -= 1
                keep.add(name)
        return frozenset(keep)

    def _model(self, toll: Floats | float, slack: float) -> tuple[Model, Ints]:
        """``toll`` is what it costs to empty a host of each set."""
        model, vcpus = Model(), self._layout.vcpus
        kept = model.variables(self._count, self._cost / self._unit - toll)
        model.put(model.rows(self._count * (1 - self._free)), kept)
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

"""The master LP of column generation: formulation F2 over known configurations."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.comb import pricing
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing.task import VCPUS, HostLoad, PackingTask
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Columns

#: Leaving a unit of the largest kind unplaced costs this many of the costliest host.
_UNPLACED_COST = 50.0
#: A host in use costs this share of a new one, so that the LP wastes none of it.
_TIE_BREAKER = 1e-4
#: While prices are capped, a unit may be left out for this multiple of its usual price.
_CAP = 1.3
#: Hosts filled in one pricing step.
_SAMPLE = 600
_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Duals:
    """The dual values at an optimum of the LP."""

    task: PackingTask
    #: What one more unit of each kind would cost.
    prices: Floats
    #: What one more host of each class would save.
    host_prices: Floats
    #: A small cost for each class that has none: see ``_TIE_BREAKER``.
    tie_breakers: Floats
    #: What room for one more unit in each quota would save.
    quota_prices: Floats

    def costs(self, classes: Ints | int, counts: Ints) -> Floats:
        return self.task.costs(classes, counts) + self.tie_breakers[classes]

    def reduced_costs(self, classes: Ints | int, counts: Ints) -> Floats:
        costs = self.costs(classes, counts) + self.host_prices[classes]
        row, quota, units = self.task.draws(classes, counts)
        costs += np.bincount(row, units * self.quota_prices[quota], len(costs))
        return costs - counts @ self.prices


class Master:
    """One variable for each class and configuration: how many hosts take it.

    The rows say that each kind is covered, that no class uses more hosts than it has,
    and that no quota is exceeded. A costly variable for leaving each kind unplaced
    keeps the LP feasible.
    """

    def __init__(
        self, task: PackingTask, search: Search, loads: Sequence[HostLoad] = ()
    ) -> None:
        self.task = task
        self.loads: list[HostLoad] = []
        #: How many hosts take each of ``loads``, at the last optimum.
        self.values: Floats = np.empty(0)
        self.objective = math.inf
        self._search = search
        self._kinds, self._classes = task.wanted, task.usable
        self._row = np.zeros(len(task.classes), int)
        self._row[self._classes] = len(self._kinds) + np.arange(len(self._classes))
        drawn_on = task.classes.quota_of[np.ix_(self._classes, self._kinds)]
        self._quotas = np.unique(drawn_on[drawn_on >= 0])
        self._first_quota_row = len(self._kinds) + len(self._classes)
        self._counts = task.counts([])
        self._column_classes: Ints = np.empty(0, int)

        full_cost = task.classes.cost + task.classes.rate * task.classes.free[:, VCPUS]
        self._scale = float(full_cost[self._classes].max(initial=0)) or 1.0
        size = task.capacity @ task.weights + 1e-3
        share = size / size[self._classes].max(initial=1e-3)
        tie_breakers = (task.classes.cost == 0) * share * _TIE_BREAKER * self._scale
        prices, host_prices = np.zeros(len(task.kinds)), np.zeros(len(task.classes))
        quota_prices = np.zeros(len(task.quotas))
        self.duals = Duals(task, prices, host_prices, tie_breakers, quota_prices)
        cost_per_size = (np.maximum(full_cost, tie_breakers) / size)[self._classes]
        by_size = task.size * cost_per_size.max(initial=0)
        self._average_prices = np.concatenate([by_size, quota_prices])

        self._lp = search.solver.linear_program(self._limits())
        rows = np.arange(len(self._kinds))
        self._lp.add(
            _UNPLACED_COST * (task.size[self._kinds] + 0.05),
            Columns.of(rows, rows, -np.ones(len(rows)), len(rows)),
        )
        #: The column of ``loads[0]``. Those before it leave units unplaced.
        self._first_load = len(rows)
        self.add(list({id(load): load for load in loads}.values()))

    def add(self, loads: Sequence[HostLoad]) -> None:
        if not loads:
            return
        counts = self.task.counts(loads)
        classes = np.array([load.cls for load in loads], int)
        column, row = np.nonzero(counts[:, self._kinds])
        covered = counts[column, self._kinds[row]]
        drawing, quota, units = self.task.draws(classes, counts)
        quota_row = self._first_quota_row + np.searchsorted(self._quotas, quota)
        entries = Columns.of(
            np.concatenate([row, self._row[classes], quota_row]),
            np.concatenate([column, np.arange(len(loads)), drawing]),
            np.concatenate([-covered, np.ones(len(loads)), units]),
            len(loads),
        )
        self._lp.add(self.duals.costs(classes, counts) / self._scale, entries)
        self.loads += loads
        self.values = np.concatenate([self.values, np.zeros(len(loads))])
        self._counts = np.vstack([self._counts, counts])
        self._column_classes = np.concatenate([self._column_classes, classes])

    def restrict(self, task: PackingTask) -> None:
        """Continue with a subtask, cutting columns down to its demand and quotas."""
        self.task = task
        gone = task.count[self._column_classes] == 0
        most = task.max_units(self._column_classes)
        over = (self._counts > most).any(axis=1)
        used = np.flatnonzero(over & ~gone & (self.values > _TOLERANCE))
        cut = [self.loads[column].within(most[column]) for column in used]
        self._drop(np.flatnonzero(gone | over))
        self.add([load for load in cut if len(load.kinds)])
        self._lp.set_limits(self._limits())

    def optimise(
        self,
        goal: float,
        steps: int,
        patience: int,
        lists: Mapping[int, Ints] | None = None,
    ) -> bool:
        """Generate columns until the LP reaches ``goal`` or stops improving.

        Return False if the search was stopped.
        """
        if len(self._quotas) and self.objective == math.inf:
            self._generate_with_capped_prices(steps, patience, lists or {})
        return self._generate(goal, steps, patience, lists or {})

    def _generate_with_capped_prices(
        self, steps: int, patience: int, lists: Mapping[int, Ints]
    ) -> None:
        """Make first columns while the units that draw on quotas are cheap to omit.

        Otherwise their prices are extreme, and the LP is too degenerate to improve.
        """
        rows, loads = np.flatnonzero(self.task.apart[self._kinds]), self.loads
        extra = np.arange(len(rows))
        self._drop(np.arange(len(loads)))
        self._lp.add(
            _CAP * self._average_prices[self._kinds[rows]] / self._scale,
            Columns.of(rows, extra, -np.ones(len(rows)), len(rows)),
        )
        self._first_load += len(extra)
        self.add(loads)
        self._generate(0, steps, patience, lists)
        self._first_load -= len(extra)
        self._lp.drop(self._first_load + extra)

    def _generate(
        self, goal: float, steps: int, patience: int, lists: Mapping[int, Ints]
    ) -> bool:
        history = []
        for step in range(steps + 1):
            if not self._solve():
                return False
            history.append(self.objective)
            earlier = history[-patience - 1] if step >= patience else math.inf
            gain = earlier - self.objective
            if step == steps or self.objective <= goal or gain < 1e-3 * self._scale:
                break
            self._drop_worst_columns()
            self.add(self._price(lists))
        return True

    def _limits(self) -> Floats:
        demand, count = self.task.demand[self._kinds], self.task.count[self._classes]
        quotas = self.task.quotas[self._quotas]
        return np.concatenate([-demand, count, quotas]).astype(float)

    def _solve(self) -> bool:
        if (vertex := self._lp.solve(self._search.stop)) is None:
            return False
        kinds = len(self._kinds)
        duals = np.maximum(-vertex.duals, 0) * self._scale
        prices, host_prices = 0 * self.duals.prices, 0 * self.duals.host_prices
        quota_prices = 0 * self.duals.quota_prices
        prices[self._kinds] = duals[:kinds]
        host_prices[self._classes] = duals[kinds : self._first_quota_row]
        quota_prices[self._quotas] = duals[self._first_quota_row :]
        tie_breakers = self.duals.tie_breakers
        self.duals = Duals(self.task, prices, host_prices, tie_breakers, quota_prices)
        self.values = vertex.values[self._first_load :]
        self.objective = vertex.objective * self._scale
        return True

    def _price(self, lists: Mapping[int, Ints]) -> list[HostLoad]:
        """Return configurations that would lower the LP."""
        task = self.task
        each = max(2, 200 // max(1, len(task.usable)))
        slack = _TOLERANCE * self._scale
        loads = []
        for cls, counts in lists.items():
            gains = -self.duals.reduced_costs(cls, counts) - slack
            best = np.argsort(-gains)[: min(each, np.count_nonzero(gains > 0))]
            if len(best):
                loads += listing.lay_out(task, cls, counts[best])

        classes = np.setdiff1d(task.usable, list(lists))
        if len(classes):
            used = np.flatnonzero(
                (self.values > _TOLERANCE) & np.isin(self._column_classes, classes)
            )
            size = max(_SAMPLE, len(classes))
            parents = [self.loads[c] for c in np.resize(used, size * (len(used) > 0))]
            # The LP's prices swing from step to step; their average does not.
            now = np.concatenate([self.duals.prices, self.duals.quota_prices])
            prices = np.array([now, self._average_prices])
            self._average_prices = 0.7 * self._average_prices + 0.3 * now
            fresh = np.resize(classes, size)
            bins = pricing.sample(task, prices, fresh, parents, self._search)
            gains = -self.duals.reduced_costs(bins.classes, bins.counts) - slack
            loads += bins.loads(pricing.pick(bins.classes, bins.counts, gains, each))
        return loads

    def _drop_worst_columns(self) -> None:
        """Keep the LP small by dropping the columns of highest reduced cost."""
        keep = 1000 + 4 * len(self._classes)
        if len(self.loads) > 1.5 * keep:
            costs = self.duals.reduced_costs(self._column_classes, self._counts)
            worst = np.argsort(costs, kind="stable")[keep:]
            self._drop(np.sort(worst[costs[worst] > _TOLERANCE * self._scale]))

    def _drop(self, columns: Ints) -> None:
        self._lp.drop(columns + self._first_load)
        kept = np.delete(np.arange(len(self.loads)), columns)
        self.loads = [self.loads[column] for column in kept]
        self.values = self.values[kept]
        self._counts = self._counts[kept]
        self._column_classes = self._column_classes[kept]

"""Lower bounds. Each comes from a relaxation or a complete list, not a heuristic."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints, group_equal_rows
from nova_diskanti.engine.comb.formulation import Formulation, limits
from nova_diskanti.engine.comb.master import Duals
from nova_diskanti.engine.packing.task import PackingTask
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Ending, Model

#: With more classes than this, they share pools.
_MAX_POOLS = 32
_LP_CLASSES = 128
#: Objectives are scaled up, and results rounded up, to outweigh solver tolerances.
_SCALE = 1e3
_MARGIN = 1 + 1e-9


def pooled(task: PackingTask) -> Formulation:
    """Return the relaxation in which every class is pooled."""
    classes = task.usable
    labels = np.arange(len(classes))
    if len(classes) > _MAX_POOLS:
        # Hosts that run out of the same thing first lose least by sharing a pool.
        work = task.demand.astype(float) @ task.kinds.volume
        short = (task.capacity[classes][:, work > 0] / work[work > 0]).argsort(axis=1)
        rates = np.unique(task.classes.rate[classes], return_inverse=True)[1]
        paid = task.classes.cost[classes] > 0
        keys = [short[:, :1], paid, rates * 8 // (rates.max() + 1)]
        _, labels = group_equal_rows(np.column_stack(keys))
    program = Formulation(task)
    for label in np.unique(labels):
        program.pool(classes[labels == label], exact=False)
    return program


@dataclass(frozen=True)
class LagrangianBound:
    """The bound from replacing the demand constraints by a price for each kind.

    Each quota is replaced by a price too. Each host then independently takes the
    configuration of highest value, which is the sum of its units' values. No packing
    costs less than ``bound``, and one that uses a configuration costs at least its
    ``reduced_cost`` more.
    """

    task: PackingTask
    prices: Floats
    quota_prices: Floats
    #: For each class, no configuration has a higher value than this.
    max_value: Floats

    @classmethod
    def of(
        cls, duals: Duals, lists: Mapping[int, Ints], search: Search, exact_classes: int
    ) -> "LagrangianBound":
        """Bound each class by list or LP, and the loosest ``exact_classes`` by MIP."""
        task = duals.task
        self = cls(task, duals.prices, duals.quota_prices, np.zeros(len(task.classes)))
        for index, counts in lists.items():
            self.max_value[index] = (counts @ self.unit_values(index)).max(initial=0)
        unlisted = np.setdiff1d(task.usable, list(lists))
        for first in range(0, len(unlisted), _LP_CLASSES):
            some = unlisted[first : first + _LP_CLASSES]
            values = self.unit_values(some)
            self.max_value[some] = _fractional(task, some, values, search)

        # A class whose bound is at most this value cannot improve on the LP.
        known = task.classes.cost + duals.host_prices + duals.tie_breakers
        known *= 1 + 1e-6
        slack = ((self.max_value - known) * task.count)[unlisted]
        loosest = unlisted[np.argsort(-slack, kind="stable")[:exact_classes]]
        for index in loosest.tolist():
            values = self.unit_values(index)
            for direct in (False, True):
                if self.max_value[index] > known[index] and not search.stop.expired:
                    bound = _knapsack(task, index, values, direct, search)
                    self.max_value[index] = min(self.max_value[index], bound)
        return self

    def unit_values(self, classes: Ints | int) -> Floats:
        """Return each kind's price less what it is charged on a host of a class."""
        return self.prices - self.task.charges(classes, self.quota_prices)

    @property
    def bound(self) -> float:
        profits = np.maximum(self.max_value - self.task.classes.cost, 0)
        worth = self.prices @ self.task.demand - self.quota_prices @ self.task.quotas
        return float(worth - profits @ self.task.count)

    def reduced_cost(self, cls: int, counts: Ints) -> Floats:
        ideal = max(self.max_value[cls], self.task.classes.cost[cls])
        return ideal - counts @ self.unit_values(cls)


def _fractional(
    task: PackingTask, classes: Ints, values: Floats, search: Search
) -> Floats:
    """Return an upper bound on a host's value for each class, from one LP."""
    kinds, need, free = limits(task, classes)
    most, values = (task.max_units(classes)[:, kinds], np.maximum(values[:, kinds], 0))
    if values.any() and need.size and not search.stop.expired:
        model = Model()
        units = model.variables(most, -values / values.max() * _SCALE, integer=False)
        rows = model.rows(upper=free)
        cls, kind = np.nonzero(most * values)
        model.put(rows[cls], units[cls, kind, None], need[kind])
        solution = search.solver.solve(model, search.stop)
        if solution.ending is Ending.OPTIMAL and solution.values is not None:
            return (solution.values[units] * values).sum(axis=1) * _MARGIN
    return (most * values).sum(axis=1)


def _knapsack(
    task: PackingTask, cls: int, values: Floats, direct: bool, search: Search
) -> float:
    """Return an upper bound on a host's value by MIP, with drives if ``direct``."""
    scale = _SCALE / values.max()
    one = task.without_costs().subtask(task.demand, np.minimum(task.count, 1))
    program = Formulation(one, np.maximum(values, 0) * scale)
    if direct:
        program.assign(cls)
    else:
        program.pool(np.array([cls]))
    solution = search.solver.solve(program.model, search.stop, nodes=100)
    return -solution.bound / scale * _MARGIN

"""Lower bounds. Each rests on a relaxation or a list, never on a heuristic."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints, distinct
from nova_diskanti.engine.comb.formulation import Formulation, limits
from nova_diskanti.engine.comb.master import Duals
from nova_diskanti.engine.packing.task import VCPUS, Task
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Ending, Model

#: With more classes than this, they share pools.
_MOST_POOLS = 32
_LP_CLASSES = 128
#: Objectives are scaled up, and results rounded up, to outweigh solver tolerances.
_SCALE = 1e3
_MARGIN = 1 + 1e-9


def pooled(task: Task) -> Formulation:
    """Return the relaxation in which every class is pooled."""
    classes = task.usable
    labels = np.arange(len(classes))
    if len(classes) > _MOST_POOLS:
        # Hosts that run out of the same thing first lose least by sharing a pool.
        work = task.demand.astype(float) @ task.kinds.volume
        short = (task.capacity[classes][:, work > 0] / work[work > 0]).argsort(axis=1)
        rates = np.unique(task.classes.rate[classes], return_inverse=True)[1]
        paid = task.classes.cost[classes] > 0
        keys = [short[:, :1], paid, rates * 8 // (rates.max() + 1)]
        _, labels = distinct(np.column_stack(keys))
    program = Formulation(task)
    for label in np.unique(labels):
        program.pool(classes[labels == label], exact=False)
    return program


@dataclass(frozen=True)
class Pricing:
    """What a price for each kind proves, by Lagrange's argument.

    Sell every unit at its price, and let each host take whatever configuration
    earns it most. No packing costs less than ``bound``, and one that uses a
    configuration costs at least that configuration's ``regret`` more.
    """

    task: Task
    prices: Floats
    #: For each class, no configuration is worth more than this.
    best: Floats

    @classmethod
    def of(
        cls, duals: Duals, lists: Mapping[int, Ints], search: Search, closely: int
    ) -> "Pricing":
        """Bound every class, and look ``closely`` at that many of the loosest."""
        task = duals.task
        self = cls(task, duals.prices, np.zeros(len(task.classes)))
        for index, counts in lists.items():
            self.best[index] = (counts @ self.worth(index)).max(initial=0)
        unlisted = np.setdiff1d(task.usable, list(lists))
        for first in range(0, len(unlisted), _LP_CLASSES):
            some = unlisted[first : first + _LP_CLASSES]
            self.best[some] = _fractional(task, some, self.worth(some), search)

        # The LP knows of a configuration worth this much, or needs none.
        known = (task.classes.cost + duals.rents + duals.nudges) * (1 + 1e-6)
        slack = ((self.best - known) * task.count)[unlisted]
        for index in unlisted[np.argsort(-slack, kind="stable")[:closely]].tolist():
            for direct in (False, True):
                if self.best[index] > known[index] and not search.stop.expired:
                    bound = _knapsack(task, index, self.worth(index), direct, search)
                    self.best[index] = min(self.best[index], bound)
        return self

    def worth(self, classes: Ints | int) -> Floats:
        """Return what a unit of each kind earns a host, after its load cost."""
        vcpus = self.task.kinds.need[:, VCPUS]
        return self.prices - np.multiply.outer(self.task.classes.rate[classes], vcpus)

    @property
    def bound(self) -> float:
        profits = np.maximum(self.best - self.task.classes.cost, 0)
        return float(self.prices @ self.task.demand - profits @ self.task.count)

    def regret(self, cls: int, counts: Ints) -> Floats:
        ideal = max(self.best[cls], self.task.classes.cost[cls])
        return ideal - counts @ self.worth(cls)


def _fractional(task: Task, classes: Ints, worth: Floats, search: Search) -> Floats:
    """Bound a host's worth for many classes in one LP, letting units be fractions."""
    kinds, need, free = limits(task, classes)
    most, worth = task.most(classes)[:, kinds], np.maximum(worth[:, kinds], 0)
    if worth.any() and need.size and not search.stop.expired:
        model = Model()
        units = model.variables(most, -worth / worth.max() * _SCALE, integer=False)
        rows = model.rows(upper=free)
        cls, kind = np.nonzero(most * worth)
        model.put(rows[cls], units[cls, kind, None], need[kind])
        solution = search.solver.solve(model, search.stop)
        if solution.ending is Ending.OPTIMAL and solution.values is not None:
            return (solution.values[units] * worth).sum(axis=1) * _MARGIN
    return (most * worth).sum(axis=1)


def _knapsack(
    task: Task, cls: int, worth: Floats, direct: bool, search: Search
) -> float:
    """Bound a host's worth with whole units and, if ``direct``, with real drives."""
    scale = _SCALE / worth.max()
    one = task.free_of_cost().part(task.demand, np.minimum(task.count, 1))
    program = Formulation(one, np.maximum(worth, 0) * scale)
    if direct:
        program.assign(cls)
    else:
        program.pool(np.array([cls]))
    return (
        -search.solver.solve(program.model, search.stop, nodes=100).bound
        / scale
        * _MARGIN
    )

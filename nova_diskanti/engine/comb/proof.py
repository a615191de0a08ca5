"""Lower bounds. Each rests on a relaxation or a list, never on a heuristic."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints, distinct
from nova_diskanti.engine.comb.formulation import Formulation
from nova_diskanti.engine.comb.master import Duals
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.task import VCPUS, Task

#: With more classes than this, they share pools.
_MOST_POOLS = 32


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
    def of(cls, duals: Duals, lists: Mapping[int, Ints], search: Search) -> "Pricing":
        task = duals.task
        self = cls(task, duals.prices, np.zeros(len(task.classes)))
        for index in task.usable.tolist():
            worth = self.worth(index)
            if index in lists:
                self.best[index] = (lists[index] @ worth).max(initial=0)
            else:
                known = task.classes.cost[index] + duals.rents[index]
                self.best[index] = _knapsack(task, index, worth, known, search)
        return self

    def worth(self, cls: int) -> Floats:
        return (
            self.prices - self.task.classes.rate[cls] * self.task.kinds.need[:, VCPUS]
        )

    @property
    def bound(self) -> float:
        profits = np.maximum(self.best - self.task.classes.cost, 0)
        return float(self.prices @ self.task.demand - profits @ self.task.count)

    def regret(self, cls: int, counts: Ints) -> Floats:
        ideal = max(self.best[cls], self.task.classes.cost[cls])
        return ideal - counts @ self.worth(cls)


def _knapsack(
    task: Task, cls: int, worth: Floats, known: float, search: Search
) -> float:
    """Bound from above what a configuration is worth; one is worth ``known``.

    Drive detail is brought in only if the bound without it is higher than that.
    """
    worth = np.maximum(worth, 0)
    bound = float(task.most(cls) @ worth)
    one = task.free_of_cost().part(task.demand, np.minimum(task.count, 1))
    for direct in (False, True):
        if bound <= known * (1 + 1e-6) or search.stop.expired:
            break
        scale = 1e3 / worth.max()
        program = Formulation(one, worth * scale)
        if direct:
            program.assign(cls)
        else:
            program.pool(np.array([cls]))
        solution = search.solver.solve(program.model, search.stop, nodes=100)
        bound = min(bound, -solution.bound / scale * (1 + 1e-9))
    return bound

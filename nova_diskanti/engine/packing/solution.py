"""Solutions of a task, and the best one so far."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from nova_diskanti.engine.packing.task import Load, Task


class Packing:
    """One load for each host used. It may leave some of the demand unplaced.

    Units beyond the demand are dropped from the last loads, so models are free
    to cover a kind more often than it is wanted.
    """

    def __init__(self, task: Task, loads: Iterable[Load] = ()) -> None:
        self.loads = list(loads)
        counts = task.counts(self.loads)
        room = np.maximum(task.demand - (counts.cumsum(axis=0) - counts), 0)
        for index in np.flatnonzero((counts > room).any(axis=1)):
            self.loads[index] = self.loads[index].within(room[index])
        counts = np.minimum(counts, room)
        self.loads = [load for load in self.loads if len(load.kinds)]
        self.counts = counts[counts.any(axis=1)]
        self.classes = np.array([load.cls for load in self.loads], int)

        used = np.bincount(self.classes, minlength=len(task.classes))
        #: What is left to do, and the hosts left to do it with.
        self.rest = task.part(task.demand - counts.sum(axis=0), task.count - used)
        self.complete = not self.rest.demand.any()
        self.cost = math.fsum(task.costs(self.classes, self.counts))
        #: Lower is better: placing comes before saving.
        self.rank = (float(self.rest.demand @ task.size), self.cost)


class Incumbent:
    """The best packing and the best proven bound of a search.

    The bound is infinite once no complete packing can exist.
    """

    def __init__(
        self,
        task: Task,
        packing: Packing,
        on_change: Callable[["Incumbent"], None] = lambda best: None,
    ) -> None:
        self.task = task
        self.packing = packing
        self.bound = 0.0
        self.stats: dict[str, int] = {}
        self._on_change = on_change

    def offer(self, loads: Iterable[Load]) -> None:
        """Take these loads unless they are worse. Ties move a search along."""
        packing = Packing(self.task, loads)
        if packing.rank <= self.packing.rank:
            self.packing = packing
            self._on_change(self)

    def prove(self, bound: float) -> None:
        """Record that no complete packing costs less than ``bound``."""
        self.bound = max(self.bound, min(self.task.round_up(bound), self.cost))
        self._on_change(self)

    @property
    def cost(self) -> float:
        return self.packing.cost if self.packing.complete else math.inf

    @property
    def target(self) -> float:
        """The most that a packing may cost and still be an improvement."""
        if not self.packing.complete:
            return self.task.ceiling
        return self.cost - (1 if self.task.whole else 1e-6 * max(1.0, self.cost))

    @property
    def settled(self) -> bool:
        """Whether the packing is proven the best, or the task impossible."""
        return self.bound > self.target

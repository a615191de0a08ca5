"""Solutions of a task, and the best one so far."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from nova_diskanti.engine.packing.task import HostLoad, PackingTask


class Packing:
    """One load for each host used. It may leave some of the demand unplaced.

    Units beyond the demand are dropped from the last loads, so models are free
    to cover a kind more often than it is wanted. So are units beyond a quota.
    """

    def __init__(self, task: PackingTask, loads: Iterable[HostLoad] = ()) -> None:
        self.loads = _within_quotas(task, loads) if len(task.quotas) else list(loads)
        counts = task.counts(self.loads)
        needed = np.maximum(task.demand - (counts.cumsum(axis=0) - counts), 0)
        for index in np.flatnonzero((counts > needed).any(axis=1)):
            self.loads[index] = self.loads[index].within(needed[index])
        counts = np.minimum(counts, needed)
        self.loads = [load for load in self.loads if len(load.kinds)]
        self.counts = counts[counts.any(axis=1)]
        self.classes = np.array([load.cls for load in self.loads], int)

        used = np.bincount(self.classes, minlength=len(task.classes))
        #: The unplaced demand, the unused hosts, and what is left of the quotas.
        self.rest = task.subtask(
            task.demand - counts.sum(axis=0),
            task.count - used,
            task.quotas - task.drawn(self.classes, self.counts),
        )
        self.complete = not self.rest.demand.any()
        self.cost = math.fsum(task.costs(self.classes, self.counts))
        #: Lower is better: first the size of what is unplaced, then the cost.
        self.rank = (float(self.rest.demand @ task.size), self.cost)


def _within_quotas(task: PackingTask, loads: Iterable[HostLoad]) -> list[HostLoad]:
    kept, left = list(loads), task.quotas.tolist()
    counts = task.counts(kept)
    classes = np.array([load.cls for load in kept], int)
    exceeded = np.append(task.drawn(classes, counts) > task.quotas, False)
    quota_of = task.classes.quota_of[classes]
    for index, kind in np.argwhere(exceeded[quota_of] & (counts > 0)).tolist():
        quota = quota_of[index, kind]
        if counts[index, kind] > left[quota]:
            counts[index, kind] = left[quota]
            kept[index] = kept[index].within(counts[index])
        left[quota] -= counts[index, kind]
    return kept


class Incumbent:
    """The best packing and the best proven bound of a search.

    The bound is infinite once no complete packing can exist.
    """

    def __init__(
        self,
        task: PackingTask,
        packing: Packing,
        on_change: Callable[["Incumbent"], None] = lambda best: None,
    ) -> None:
        self.task = task
        self.packing = packing
        self.bound = 0.0
        self.stats: dict[str, int] = {}
        self._on_change = on_change

    def offer(self, loads: Iterable[HostLoad]) -> None:
        """Keep these loads unless they are worse. Taking ties varies the search."""
        packing = Packing(self.task, loads)
        if packing.rank <= self.packing.rank:
            self.packing = packing
            self._on_change(self)

    def raise_bound(self, bound: float) -> None:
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
            return self.task.max_cost
        least_gain = 1 if self.task.integer_costs else 1e-6 * max(1.0, self.cost)
        return self.cost - least_gain

    @property
    def solved(self) -> bool:
        """Whether the packing is proven the best, or the task impossible."""
        return self.bound > self.target

"""A quick valid packing: first fit, largest kind first."""

import numpy as np

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.solution import Packing
from nova_diskanti.engine.packing.task import VCPUS, PackingTask


def first_fit(task: PackingTask, expected_volume: Ints | int = 0) -> Packing:
    """Fill the fullest hosts in use, then open those that cost least for their size.

    ``expected_volume`` is the resources that later requests are expected to need.
    """
    hosts = np.minimum(task.count[task.usable], task.demand.sum())
    bins = Bins(task, np.repeat(task.usable, hosts))
    classes, left = bins.classes, task.demand.copy()
    capacity = task.capacity[classes].astype(float)
    slack = capacity @ task.weights
    opening = task.classes.cost[classes].copy()
    for kind in sorted(task.wanted, key=lambda kind: -task.size[kind]):
        # A host's price is its cost over the share of the remaining demand it fits.
        work = left.astype(float) @ task.kinds.volume + expected_volume
        shares = np.where(capacity * work > 0, capacity / np.maximum(work, 1), 1)
        price = opening / shares.min(axis=1, initial=1)
        price += task.classes.rate[classes] * work[VCPUS]
        rows = np.lexsort((slack, price))
        rows = rows[task.classes.max_units[classes[rows], kind] > 0]
        while left[kind] and len(rows):
            limit = bins.max_units(rows, kind)
            quota = np.clip(left[kind] - (limit.cumsum() - limit), 0, limit)
            added = bins.fill(rows, kind, quota)
            left[kind] -= added.sum()
            slack[rows] -= added * task.size[kind]
            opening[rows[added > 0]] = 0
            rows = rows[(added == quota) & (quota < limit)]
    return Packing(task, bins.loads(np.flatnonzero(bins.counts.any(axis=1))))

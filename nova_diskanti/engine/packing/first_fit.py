"""A valid packing at once: first fit, largest kind first."""

import numpy as np

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.solution import Packing
from nova_diskanti.engine.packing.task import VCPUS, Task


def first_fit(task: Task, later: Ints | int = 0) -> Packing:
    """Fill the fullest hosts in use, then open those that cost least for their size.

    ``later`` is the volume of work that is expected to follow.
    """
    hosts = np.minimum(task.count[task.usable], task.demand.sum())
    bins = Bins(task, np.repeat(task.usable, hosts))
    classes, left = bins.classes, task.demand.copy()
    capacity = task.capacity[classes].astype(float)
    slack = capacity @ task.weights
    opening = task.classes.cost[classes].copy()
    for kind in sorted(task.wanted, key=lambda kind: -task.size[kind]):
        # A host is paid for by the share of the remaining work that it can take.
        work = left.astype(float) @ task.kinds.volume + later
        shares = np.where(capacity * work > 0, capacity / np.maximum(work, 1), 1)
        price = opening / shares.min(axis=1, initial=1)
        price += task.classes.rate[classes] * work[VCPUS]
        rows = np.lexsort((slack, price))
        rows = rows[task.classes.most[classes[rows], kind] > 0]
        while left[kind] and len(rows):
            room = bins.most(rows, kind)
            quota = np.clip(left[kind] - (room.cumsum() - room), 0, room)
            added = bins.fill(rows, kind, quota)
            left[kind] -= added.sum()
            slack[rows] -= added * task.size[kind]
            opening[rows[added > 0]] = 0
            rows = rows[(added == quota) & (quota < room)]
    return Packing(task, bins.loads(np.flatnonzero(bins.counts.any(axis=1))))

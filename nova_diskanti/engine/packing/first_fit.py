"""A quick valid packing: first fit, largest kind first."""

import numpy as np

from nova_diskanti.engine.arrays import Ints, earlier_sums
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.drives import UNLIMITED
from nova_diskanti.engine.packing.solution import Packing
from nova_diskanti.engine.packing.task import VCPUS, PackingTask


def first_fit(task: PackingTask, expected_volume: Ints | int = 0) -> Packing:
    """Fill the fullest hosts in use, then open those that cost least for their size.

    ``expected_volume`` is the resources that later requests are expected to need.
    Between hosts of one price, a unit goes where it takes the least scarce drives.
    """
    hosts = np.minimum(task.count[task.usable], task.demand.sum())
    bins = Bins(task, np.repeat(task.usable, hosts))
    classes, left = bins.classes, task.demand.copy()
    capacity = task.capacity[classes].astype(float)
    slack = capacity @ task.weights
    opening = task.classes.cost[classes].copy()
    quotas = task.quotas.copy()
    # Units that must be in different racks go first, so that the rest fill their hosts.
    apart = task.apart
    for kind in sorted(task.wanted, key=lambda k: (not apart[k], -task.size[k])):
        # A host's price is its cost over the share of the remaining demand it fits.
        work = left.astype(float) @ task.kinds.volume + expected_volume
        shares = np.where(capacity * work > 0, capacity / np.maximum(work, 1), 1)
        price = opening / shares.min(axis=1, initial=1)
        price += task.classes.rate[classes] * work[VCPUS]
        rows = np.flatnonzero(task.classes.max_units[classes, kind])
        scarcity = [bins.scarcity(rows, kind)] if task.kinds.tagged else []
        rows = rows[np.lexsort((slack[rows], *scarcity, price[rows]))]
        while left[kind] and len(rows):
            limit = bins.max_units(rows, kind)
            offered = limit
            if apart[kind]:
                quota_of = task.classes.quota_of[classes[rows], kind]
                limit, offered = _within_quotas(limit, quota_of, quotas)
            share = np.clip(left[kind] - (offered.cumsum() - offered), 0, offered)
            added = bins.fill(rows, kind, share)
            if apart[kind]:
                np.subtract.at(quotas, quota_of[quota_of >= 0], added[quota_of >= 0])
            left[kind] -= added.sum()
            slack[rows] -= added * task.size[kind]
            opening[rows[added > 0]] = 0
            rows = rows[(added == share) & (share < limit)]
    return Packing(task, bins.loads(np.flatnonzero(bins.counts.any(axis=1))))


def _within_quotas(limit: Ints, quota_of: Ints, quotas: Ints) -> tuple[Ints, Ints]:
    """Return what each host could take alone, and what after the hosts before it."""
    left = np.where(quota_of < 0, UNLIMITED, quotas[quota_of])
    limit = np.minimum(limit, left)
    earlier = earlier_sums(quota_of, limit) * (quota_of >= 0)
    return limit, np.clip(left - earlier, 0, limit)

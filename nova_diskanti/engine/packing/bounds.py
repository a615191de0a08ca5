"""A lower bound that needs no solver."""

import math

import numpy as np

from nova_diskanti.engine.packing.task import PackingTask


def volume_bound(task: PackingTask) -> float:
    """Return the least cost of the scarcest resource from fractions of hosts.

    The bound is infinite where the hosts together have too little of something.
    """
    if not len(task.wanted):
        return 0.0
    usable = task.usable
    count, cost = task.count[usable], task.classes.cost[usable]
    most = task.max_units(usable).astype(float)
    # Each kind is also a resource of its own, of which a host has ``max_units``.
    need = task.kinds.volume.astype(float)
    supply = np.hstack([np.minimum(task.capacity[usable], most @ need), most])
    wanted = np.concatenate([task.demand @ need, task.demand])
    if (count @ supply < wanted).any() or _exceeds_quotas(task):
        return math.inf
    bound = 0.0
    for resource in np.flatnonzero(wanted):
        have = np.flatnonzero(supply[:, resource])
        price = cost[have] / supply[have, resource]
        order = np.argsort(price)
        supplies = (count * supply[:, resource])[have[order]]
        taken = np.clip(wanted[resource] - (supplies.cumsum() - supplies), 0, supplies)
        bound = max(bound, float(taken @ price[order]))
    return bound


def _exceeds_quotas(task: PackingTask) -> bool:
    """Return whether a group has more units than its racks or zones can take."""
    if not len(task.quotas):
        return False
    usable = task.usable
    most, count = task.max_units(usable), task.count[usable]
    for members in task.kinds.need[:, task.kinds.resource_count :].T:
        kinds = np.flatnonzero(members * task.demand)
        quota = task.classes.quota_of[np.ix_(usable, kinds)].max(axis=1, initial=-1)
        fit = count * most[:, kinds].sum(axis=1)
        # The first entry is for the hosts that draw on no quota.
        places = np.bincount(quota + 1, fit, len(task.quotas) + 1)
        room = places[0] + np.minimum(places[1:], task.quotas).sum()
        if room < task.demand[kinds].sum():
            return True
    return False

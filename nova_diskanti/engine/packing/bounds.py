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
    if (count @ supply < wanted).any():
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

"""A lower bound that needs no solver."""

import math

import numpy as np

from nova_diskanti.engine.packing.task import Task


def volume_bound(task: Task) -> float:
    """Return the cost of the scarcest resource, bought by the fraction of a host.

    The bound is infinite where the hosts together have too little of something.
    """
    if not len(task.wanted):
        return 0.0
    usable = task.usable
    count, cost = task.count[usable], task.classes.cost[usable]
    most = task.most(usable).astype(float)
    # Each kind is also a resource of its own, of which a host has ``most``.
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
        lots = (count * supply[:, resource])[have[order]]
        bought = np.clip(wanted[resource] - (lots.cumsum() - lots), 0, lots)
        bound = max(bound, float(bought @ price[order]))
    return bound

"""The operator's weighers, and what their weights are worth in units of cost."""

import logging
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf
from nova.scheduler import weights
from nova.scheduler.weights import cpu, disk, io_ops, num_instances, ram
from nova.weights import LOG as NOVA_LOG
from nova.weights import normalize

from nova_diskanti.engine.online.penalties import Penalty

CONF = nova.conf.CONF

#: These say how full a host should be, which cost decides. A subclass of one is
#: the operator's own weigher, and counts.
REPLACED = (
    cpu.CPUWeigher,
    disk.DiskWeigher,
    num_instances.NumInstancesWeigher,
    ram.RAMWeigher,
)

#: Nova's default multiplier for I/O operations. In full it would start an idle host
#: whenever those in use are building, so this much of it only breaks ties.
_IO_OPS_DEFAULT = -1.0
#: The weight that a host loses while a pass empties it: above any ordinary one, and
#: below Nova's default for failed builds and for leaving a cell.
_EMPTYING_WEIGHT = 1e5
#: An infinite weight counts as this, so that differences are numbers.
_LARGEST = 1e100


class Weight(NamedTuple):
    """The sum of a host's normalized and multiplied weights. Higher is better."""

    total: float = 0
    tie_breaker: float = 0


def weigh(
    weighers: Iterable[Any], hosts: Sequence[Any], spec: Any
) -> dict[str, Weight]:
    """Weigh host states as Nova does, and return their weights by node UUID.

    Nova's own loop formats a log record for each host and weigher. This one logs only
    the raw weights, and skips a weigher that gives all hosts one weight, as most do.
    """
    if len(hosts) < 2:
        return {host.uuid: Weight() for host in hosts}
    weighed = [weights.WeighedHost(host, 0.0) for host in hosts]
    ties: dict[str, float] = {}
    for weigher in weighers:
        if type(weigher) in REPLACED:
            continue
        raw = weigher.weigh_objects(weighed, spec)
        if NOVA_LOG.isEnabledFor(logging.DEBUG):
            names = ((host.host, host.nodename) for host in hosts)
            by_name = dict(zip(names, raw, strict=False))
            NOVA_LOG.debug("%s: raw weights %s", type(weigher).__name__, by_name)
        shares = normalize(raw, weigher.minval, weigher.maxval)
        for one, share in zip(weighed, shares, strict=False):
            if not share:
                continue
            multiplier = weigher.weight_multiplier(one.obj)
            if type(weigher) is io_ops.IoOpsWeigher and multiplier < 0:
                ties[one.obj.uuid] = multiplier * share
                multiplier = min(0, multiplier - _IO_OPS_DEFAULT)
            one.weight += finite(multiplier * share)
    return {w.obj.uuid: Weight(w.weight, ties.get(w.obj.uuid, 0)) for w in weighed}


def finite(weight: float) -> float:
    """Clamp a weight, as aggregate metadata can set "inf" or "nan" as multiplier."""
    return 0 if math.isnan(weight) else max(-_LARGEST, min(_LARGEST, weight))


def max_cost(costs: Iterable[tuple[float, float]], vcpus: int) -> float:
    """Return the most that an instance could cost, given each host's two costs."""
    return max((cost + rate * vcpus for cost, rate in costs), default=0) or 1


def penalties(
    by_node: Mapping[str, Weight], emptying: Collection[str], scale: float
) -> dict[str, Penalty]:
    """Return how much worse than the best each node is. ``scale`` is from max_cost().

    No saving makes up for a penalty above ``scale``.
    """
    ratio = CONF.diskanti.weight_cost_ratio
    # Even at a ratio of 0, a host that is being emptied must lose to any cost.
    surcharge = 2 + ratio * _EMPTYING_WEIGHT
    keys = {
        node: (surcharge * (node in emptying) - ratio * total, -total, -tie_breaker)
        for node, (total, tie_breaker) in by_node.items()
    }
    order = sorted(set(keys.values()))
    shared = {
        key: Penalty((key[0] - order[0][0]) * scale, rank)
        for rank, key in enumerate(order)
    }
    return {node: shared[key] for node, key in keys.items()}

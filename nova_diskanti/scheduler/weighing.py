"""The operator's weighers, and what their weights are worth in units of cost."""

import functools
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf
import numpy as np
import numpy.typing as npt
from nova.scheduler import weights
from nova.scheduler.weights import affinity, cpu, disk, io_ops, num_instances, ram
from nova.weights import LOG as NOVA_LOG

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

#: These see only a host's present members, so a batch does their work itself.
SOFT_GROUPS = (
    affinity.ServerGroupSoftAffinityWeigher,
    affinity.ServerGroupSoftAntiAffinityWeigher,
)

#: Nova's default multiplier for I/O operations. In full it would start an idle host
#: whenever those in use are building, so this much of it only breaks ties.
_IO_OPS_DEFAULT = -1.0
#: The weight that a host loses while a pass empties it: above any ordinary one, and
#: below Nova's default for failed builds and for leaving a cell.
_EMPTYING_WEIGHT = 1e5
#: An infinite weight counts as this, so that differences are numbers.
_LARGEST = 1e100

Floats = npt.NDArray[np.float64]
#: A weigher, its raw weight for each host, and a function that gives the multipliers.
Part = tuple[Any, Floats, Callable[[], Floats]]


class Weight(NamedTuple):
    """The sum of a host's normalized and multiplied weights. Higher is better."""

    total: float = 0
    tie_breaker: float = 0


def weigh(
    weighers: Iterable[Any], hosts: Sequence[Any], spec: Any
) -> dict[str, Weight]:
    """Weigh host states as Nova does, and return their weights by node UUID.

    Nova's own loop formats a log record for each host and weigher. This one logs only
    the raw weights.
    """
    if len(hosts) < 2:
        return {host.uuid: Weight() for host in hosts}
    counted = (weigher for weigher in weighers if type(weigher) not in REPLACED)
    total, ties = combine(parts(counted, hosts, spec), len(hosts))
    each = map(Weight, total.tolist(), ties.tolist())
    return dict(zip((host.uuid for host in hosts), each, strict=True))


def parts(weighers: Iterable[Any], hosts: Sequence[Any], spec: Any) -> Iterator[Part]:
    weighed = [weights.WeighedHost(host, 0.0) for host in hosts]
    for weigher in weighers:
        raw = list(weigher.weigh_objects(weighed, spec))
        if NOVA_LOG.isEnabledFor(logging.DEBUG):
            names = ((host.host, host.nodename) for host in hosts)
            by_name = dict(zip(names, raw, strict=False))
            NOVA_LOG.debug("%s: raw weights %s", type(weigher).__name__, by_name)
        if raw:
            each = map(weigher.weight_multiplier, hosts)
            multipliers = functools.partial(np.fromiter, each, float)
            yield weigher, np.array(raw, float), multipliers


@np.errstate(all="ignore")
def combine(each: Iterable[Part], hosts: int) -> tuple[Floats, Floats]:
    """Normalize, multiply and add as Nova does. Return the two fields of Weight."""
    total, ties = np.zeros(hosts), np.zeros(hosts)
    for weigher, raw, get_multipliers in each:
        low = raw.min() if weigher.minval is None else weigher.minval
        high = raw.max() if weigher.maxval is None else weigher.maxval
        if low == high:
            continue
        shares, multipliers = (raw - low) / (high - low), get_multipliers()
        if type(weigher) is io_ops.IoOpsWeigher:
            avoids = multipliers < 0
            ties = finite(avoids * multipliers * shares)
            beyond = np.minimum(0, multipliers - _IO_OPS_DEFAULT)
            multipliers = np.where(avoids, beyond, multipliers)
        total += finite(multipliers * shares)
    return total, ties


def finite(weight: Any) -> Any:
    """Clamp weights, as aggregate metadata can set "inf" or "nan" as multiplier."""
    return np.where(np.isnan(weight), 0, np.clip(weight, -_LARGEST, _LARGEST))


def max_cost(costs: Iterable[tuple[float, float]], vcpus: int) -> float:
    """Return the most that an instance could cost, given each host's two costs."""
    return max((cost + rate * vcpus for cost, rate in costs), default=0) or 1


def shortfall(total: Any, emptying: Any) -> Any:
    """Return a weight as a number of max_cost(), of which less is better."""
    ratio = CONF.diskanti.weight_cost_ratio
    # Even at a ratio of 0, a host that is being emptied must lose to any cost.
    return (2 + ratio * _EMPTYING_WEIGHT) * emptying - ratio * total


def penalties(
    by_node: Mapping[str, Weight], emptying: Collection[str], scale: float
) -> dict[str, Penalty]:
    """Return how much worse than the best each node is. ``scale`` is from max_cost().

    No saving makes up for a penalty above ``scale``.
    """
    totals = np.array([weight.total for weight in by_node.values()])
    short = shortfall(totals, np.array([node in emptying for node in by_node], bool))
    keys = {
        node: (by, -total, -tie_breaker)
        for by, (node, (total, tie_breaker)) in zip(
            short.tolist(), by_node.items(), strict=True
        )
    }
    order = sorted(set(keys.values()))
    shared = {
        key: Penalty((key[0] - order[0][0]) * scale, rank)
        for rank, key in enumerate(order)
    }
    return {node: shared[key] for node, key in keys.items()}

"""Host cost as a weight in stock nova-scheduler."""

from collections.abc import Sequence
from typing import Any

import nova.conf
import os_resource_classes as orc
from nova.scheduler import weights

from nova_diskanti import conf
from nova_diskanti.cloud import aggregates, allocations, drives
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.model.spread import speed_rank
from nova_diskanti.scheduler import weighing
from nova_diskanti.scheduler.request_state import RequestState

CONF = nova.conf.CONF
conf.register_opts(CONF)

_RANKS = 1000


class DiskantiWeigher(weights.BaseHostWeigher):
    """Ranks the hosts that DiskantiFilter passed, and weighs each by its rank.

    Nova scales weights to the range that it finds. Weighed by cost itself, two
    cheap hosts would hardly differ beside one costly host, and other weighers would
    choose between them. Ranks on a fixed scale are always a full step apart.

    That would outweigh the operator's weighers too, so they are part of the rank.
    """

    minval = 0
    maxval = _RANKS

    def __init__(self) -> None:
        handler = weights.HostWeightHandler()
        classes = handler.get_matching_classes(CONF.filter_scheduler.weight_classes)
        self._others = [c() for c in classes if not issubclass(c, DiskantiWeigher)]

    def weight_multiplier(self, host_state: Any) -> float:
        return float(CONF.diskanti.cost_weight_multiplier)

    def weigh_objects(
        self, weighed_obj_list: Sequence[Any], weight_properties: Any
    ) -> list[int]:
        hosts = [weighed.obj for weighed in weighed_obj_list]
        if not (hosts and all(map(RequestState.of, hosts))):
            # The filter has not run: it is not enabled, or Nova skipped it.
            return [0] * len(hosts)
        providers = _providers(hosts[0])
        by_node = weighing.weigh(self._others, hosts, weight_properties)
        costs = (_costs(providers, host) for host in hosts)
        scale = weighing.max_cost(costs, weight_properties.vcpus)
        penalties = weighing.penalties(by_node, providers.emptying, scale)
        keys = []
        for host in hosts:
            added, idle, *fit = self._weigh_object(host, weight_properties)
            penalty, weight = penalties[host.uuid], by_node[host.uuid]
            keys.append((added + penalty.cost, idle, -weight.total, *fit))
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        return [max(0, _RANKS - ranks[key]) for key in keys]

    def _weigh_object(
        self, obj: Any, weight_properties: Any
    ) -> tuple[float, bool, int, float]:
        """Return the added cost, idleness, speed of drives and fit. Low is good."""
        providers, node = _providers(obj), obj.uuid
        cost, per_vcpu = _costs(providers, obj)
        # A filter after ours may leave a host with none. Nova then skips it.
        claim = (obj.allocation_candidates or [{"allocations": {}}])[0]
        idle = not providers.in_use(node)
        added = cost * idle + per_vcpu * allocations.totals(claim)[orc.VCPU]
        fitting = _instances_fitting(providers, node, claim)
        chosen = map(providers.drive, drives.gb_by_drive(claim["allocations"]))
        speed = sum(speed_rank(drive.drive_class) for drive in chosen)
        # Of idle hosts at one price, the largest puts off the next for longest.
        return added, idle, speed, -fitting if idle else fitting


def _providers(host: Any) -> Providers:
    request_state = RequestState.of(host)
    assert request_state is not None
    return request_state.providers


def _costs(providers: Providers, host: Any) -> tuple[float, float]:
    settings = aggregates.settings(host.aggregates)
    return settings.costs(host, providers.drive_count(host.uuid))


def _instances_fitting(
    providers: Providers, node: str, claim: allocations.Allocation
) -> float:
    """Return how many such instances the node's own resources would hold."""
    return min(
        (
            providers.free(node, resource) / amount
            for provider, resource, amount in allocations.amounts(claim)
            if provider == node
        ),
        default=0,
    )

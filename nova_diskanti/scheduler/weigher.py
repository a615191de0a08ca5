"""Host cost as a weight in stock nova-scheduler."""

from collections.abc import Sequence
from typing import Any

import nova.conf
from nova.scheduler import weights
from nova.scheduler.weights import affinity

from nova_diskanti import conf
from nova_diskanti.cloud import aggregates, allocations
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.scheduler.errand import Errand

CONF = nova.conf.CONF
conf.register_opts(CONF)

_RANKS = 1000
_SOFT_GROUPS = (
    affinity.ServerGroupSoftAffinityWeigher(),
    affinity.ServerGroupSoftAntiAffinityWeigher(),
)


class DiskantiWeigher(weights.BaseHostWeigher):
    """Ranks the hosts that DiskantiFilter passed, and weighs each by its rank.

    Nova scales weights to the range that it finds. Weighed by cost itself, two
    cheap hosts would hardly differ beside one dear host, and other weighers would
    choose between them. Ranks on a fixed scale are always a full step apart.
    """

    minval = 0
    maxval = _RANKS

    def weight_multiplier(self, host_state: Any) -> float:
        return float(CONF.diskanti.cost_weight_multiplier)

    def weigh_objects(
        self, weighed_obj_list: Sequence[Any], weight_properties: Any
    ) -> list[int]:
        if not all(Errand.of(w.obj) for w in weighed_obj_list):
            # The filter has not run: it is not enabled, or Nova skipped it.
            return [0] * len(weighed_obj_list)
        keys = [self._weigh_object(w.obj, weight_properties) for w in weighed_obj_list]
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        return [max(0, _RANKS - ranks[key]) for key in keys]

    def _weigh_object(self, obj: Any, weight_properties: Any) -> tuple[float, ...]:
        """Return what a host is ranked by, in the service's order. The lowest wins."""
        errand = Errand.of(obj)
        assert errand is not None
        providers, node = errand.providers, obj.uuid
        # Nova's own weighers for these would be outweighed.
        company = sum(w._weigh_object(obj, weight_properties) for w in _SOFT_GROUPS)
        terms = aggregates.terms(obj.aggregates)
        cost, per_vcpu = terms.costs(obj, providers.drive_count(node))
        # A filter after ours may leave a host with none. Nova then skips it.
        claim = (obj.allocation_candidates or [{"allocations": {}}])[0]
        idle = not providers.in_use(node)
        added = cost * idle + per_vcpu * allocations.totals(claim)["VCPU"]
        room = _room(providers, node, claim)
        # Of idle hosts at one price, the largest puts off the next for longest.
        return (
            -company,
            node in providers.emptying,
            added,
            idle,
            -room if idle else room,
        )


def _room(providers: Providers, node: str, claim: allocations.Allocation) -> float:
    """Return how many such instances the node's own resources would hold."""
    return min(
        (
            providers.free(node, resource) / amount
            for provider, resource, amount in allocations.amounts(claim)
            if provider == node
        ),
        default=0,
    )

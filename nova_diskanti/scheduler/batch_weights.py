"""The weights of a batch's hosts, found once for each kind of request."""

import copy
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf
from nova.scheduler.weights import affinity
from nova.weights import normalize
from oslo_log import log as logging

from nova_diskanti.cloud import lookups
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.scheduler import weighing
from nova_diskanti.scheduler.weighing import Weight

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: These see only a host's present members, so penalties() does their work instead.
_SOFT_GROUPS = (
    affinity.ServerGroupSoftAffinityWeigher,
    affinity.ServerGroupSoftAntiAffinityWeigher,
)


class _Weighed(NamedTuple):
    """``soft`` has each node's multiplier, if the kind is in a soft server group."""

    weights: dict[str, Weight]
    soft: dict[str, float]
    scale: float


class BatchWeights:
    """Hosts are weighed as they were before the batch, soft server groups aside.

    ``failures`` has the recent failed builds that count against each node. A kind
    whose weighers raise, or take over ``wait`` seconds, is added to the candidates's
    ``errors`` or ``late``.
    """

    def __init__(
        self,
        candidates: Candidates,
        requests: Iterable[Request],
        weighers: Sequence[Any],
        failures: Mapping[str, int],
        wait: float | None,
    ) -> None:
        self._emptying = candidates.providers.emptying
        self._kinds: dict[str, _Weighed] = {}
        kinds = {r.kind: r for r in requests if r.kind in candidates.passed}
        calls = {
            request: functools.partial(_weigh, candidates, request, weighers, failures)
            for request in kinds.values()
        }
        for request, call in lookups.run(calls, wait).items():
            instance = request.instances[0]
            if not call.done():
                candidates.late[request.kind] = f"the weighers are slow for {instance}"
            elif error := call.exception():
                LOG.error(
                    "Weighing failed, so the request fails. Fix the weigher, or "
                    "remove it from [filter_scheduler] weight_classes.",
                    exc_info=error,
                    instance_uuid=instance,
                )
                candidates.errors[request.kind] = error
            else:
                self._kinds[request.kind] = call.result()

    def scale(self, request: Request) -> float:
        """Return the largest penalty that a saving could make up for."""
        return self._kinds[request.kind].scale

    def soft_group_outweighs_cost(self, request: Request) -> bool:
        multiplier = max(self._kinds[request.kind].soft.values(), default=0)
        return bool(multiplier * CONF.diskanti.weight_cost_ratio >= 1)

    def penalties(
        self, request: Request, nodes: Collection[str], members: Mapping[str, int]
    ) -> dict[str, Penalty]:
        """Return each node's penalty. ``members`` counts the server group on each."""
        known, soft, scale = self._kinds[request.kind]
        weights = {node: known[node] for node in nodes}
        if soft:
            sign = 1 if request.policy == "soft-affinity" else -1
            shares = normalize([sign * members[node] for node in nodes])
            for node, share in zip(nodes, shares, strict=True):
                total = known[node].total + soft[node] * share
                weights[node] = known[node]._replace(total=total)
        return weighing.penalties(weights, self._emptying, scale)


def _weigh(
    candidates: Candidates,
    request: Request,
    weighers: Sequence[Any],
    failures: Mapping[str, int],
) -> _Weighed:
    passed = candidates.passed[request.kind].values()
    hosts = [_with(failures, host_state) for host_state in passed]
    others = [one for one in weighers if type(one) not in _SOFT_GROUPS]
    soft = {
        host_state.uuid: weighing.finite(one.weight_multiplier(host_state))
        for one in weighers
        if type(one) in _SOFT_GROUPS and one.policy_name == request.policy
        for host_state in hosts
    }
    costs = (candidates.costs(host_state.uuid) for host_state in hosts)
    scale = weighing.max_cost(costs, candidates.flavors[request.kind].vcpus)
    return _Weighed(weighing.weigh(others, hosts, request.spec), soft, scale)


def _with(failures: Mapping[str, int], host_state: Any) -> Any:
    """Return the state with the given count of failed builds in place of Nova's."""
    count = failures.get(host_state.uuid, 0)
    if count != host_state.failed_builds:
        host_state = copy.copy(host_state)
        host_state.failed_builds = count
    return host_state

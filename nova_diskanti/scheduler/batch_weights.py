"""The weights of a batch's hosts, found once for each kind of request."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf
from nova.weights import normalize

from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.scheduler import weighing
from nova_diskanti.scheduler.weighing import Weight

CONF = nova.conf.CONF

_FAILURE = (
    "Weighing failed, so the request fails. Fix the weigher, or remove it from "
    "[filter_scheduler] weight_classes."
)

#: Gives the weights of the nodes that a request has passed, and weighing.max_cost().
Weigh = Callable[[Candidates, Request], tuple[dict[str, Weight], float]]


class _Weighed(NamedTuple):
    """``soft`` has each node's multiplier, if the kind is in a soft server group."""

    weights: dict[str, Weight]
    soft: dict[str, float]
    scale: float


class BatchWeights:
    """Hosts are weighed as they were before the batch, soft server groups aside.

    A kind whose weighers raise or are slow is added to the candidates's ``errors`` or
    ``late``.
    """

    def __init__(
        self,
        candidates: Candidates,
        requests: Iterable[Request],
        weighers: Sequence[Any],
        weigh: Weigh,
    ) -> None:
        def weighed(request: Request) -> _Weighed:
            weights, scale = weigh(candidates, request)
            soft = {
                node: float(weighing.finite(one.weight_multiplier(host_state)))
                for one in weighers
                if type(one) in weighing.SOFT_GROUPS
                and one.policy_name == request.policy
                for node, host_state in candidates.passed[request.kind].items()
            }
            return _Weighed(weights, soft, scale)

        self._emptying = candidates.providers.emptying
        kinds = {r.kind: r for r in requests if r.kind in candidates.passed}.values()
        found = candidates.for_kinds(kinds, weighed, "weighers", _FAILURE)
        self._kinds = {request.kind: result for request, result in found}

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


def run_weighers(
    weighers: Sequence[Any],
    failures: Mapping[str, int],
    candidates: Candidates,
    request: Request,
) -> tuple[dict[str, Weight], float]:
    """``failures`` has the recent failed builds that count against each node."""
    passed = candidates.passed[request.kind].values()
    hosts = [_with(failures, host_state) for host_state in passed]
    others = [one for one in weighers if type(one) not in weighing.SOFT_GROUPS]
    costs = (candidates.costs(host_state.uuid) for host_state in hosts)
    scale = weighing.max_cost(costs, candidates.flavors[request.kind].vcpus)
    return weighing.weigh(others, hosts, request.spec), scale


def _with(failures: Mapping[str, int], host_state: Any) -> Any:
    """Return the state with the given count of failed builds in place of Nova's."""
    count = failures.get(host_state.uuid, 0)
    if count != host_state.failed_builds:
        host_state = copy.copy(host_state)
        host_state.failed_builds = count
    return host_state

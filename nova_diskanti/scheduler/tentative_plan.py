"""The cloud as it would be with the picks made so far, by Nova's exact rules."""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from oslo_log import log as logging

from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.collector.host_states import consumed, for_filters
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.scheduler.batch_weights import BatchWeights
from nova_diskanti.scheduler.memory import Members

LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pick:
    """An instance on a host, with the allocation that would claim it."""

    request: Request
    instance: str
    host_state: Any
    allocation: Allocation
    #: The drive provider for each bundle of the request's layout.
    drives: Sequence[str]

    @property
    def node(self) -> str:
        return self.host_state.uuid


@dataclass(frozen=True)
class PlanInputs:
    """What every tentative plan of a batch starts from.

    ``domains`` has the server groups that are across racks or zones.
    ``claimed`` are picks of this batch that Placement counts already and Nova does
    not. ``barred`` are nodes on which a request's claims keep failing.
    ``forecast_classes`` are the resource classes that the forecast needs, beyond vCPUs
    and RAM. ``owns`` tells this scheduler's share of the nodes, if it has one.
    """

    candidates: Candidates
    members: Members
    domains: Mapping[str, Domains]
    weights: BatchWeights
    claimed: Sequence[Pick]
    barred: Mapping[Request, Collection[str]]
    forecast_classes: Collection[str]
    owns: Callable[[str], bool] | None


class TentativePlan:
    """Picks that are valid together.

    The model knows sums of resources. It knows nothing of NUMA cells, of which
    device provides what, or of an operator's own filter. So the engine's plan is
    taken one instance at a time, each checked against those before it.
    """

    def __init__(self, inputs: PlanInputs, picks: Iterable[Pick] = ()) -> None:
        self.inputs = inputs
        self.candidates = inputs.candidates
        self.providers = self.candidates.providers.copy()
        self.picks: dict[Request, list[Pick]] = defaultdict(list)
        self._members = copy.deepcopy(inputs.members)
        self._domains = copy.deepcopy(inputs.domains)
        self._changed: dict[str, Any] = {}
        self._refiltered: dict[str, dict[str, Any]] = {}
        for pick in inputs.claimed:
            if pick.node in self.candidates.states:
                self._consume(pick)
        for pick in picks:
            self._add(pick)

    def without(self, request: Request) -> "TentativePlan":
        others = (p for r, picks in self.picks.items() if r != request for p in picks)
        return TentativePlan(self.inputs, others)

    def missing(self, request: Request) -> tuple[str, ...]:
        """Return the instances of a request that have no pick yet."""
        return request.instances[len(self.picks[request]) :]

    def open_nodes(self, request: Request) -> list[str]:
        """Return the nodes that could take one more of this kind, drives aside."""
        passed = self.candidates.passed[request.kind]
        return [node for node in passed if self._find(request, node)]

    def members(self, request: Request, node: str) -> set[str]:
        """Return the members of the request's server group on a node's host."""
        host = self.candidates.states[node].host
        return self._members[request.group_key].get(host, set())

    def domains(self, request: Request) -> Domains | None:
        """Return the request's server group, if that is across racks or zones."""
        return self._domains.get(request.group_key) if request.policy else None

    def group_hosts(self, request: Request, instance: str) -> set[str]:
        """Return the hosts to which affinity ties an instance."""
        located = self._members[request.group_key]
        return {*(request.group.hosts or ())} | {
            host for host, members in located.items() if members - {instance}
        }

    def admitted(
        self, request: Request, instance: str, nodes: Iterable[str]
    ) -> list[str]:
        """Return the nodes on which an instance breaks no hard server group."""
        barred = self.inputs.barred.get(request, ())
        nodes = [node for node in nodes if node not in barred]
        if domains := self.domains(request):
            known = self.candidates.nodes
            nodes = [n for n in nodes if domains.free(domains.of(known[n]), [instance])]
        if request.policy == "anti-affinity":
            limit = request.max_per_host
            return [
                n for n in nodes if len(self.members(request, n) - {instance}) < limit
            ]
        if request.policy == "affinity" and (
            tied := self.group_hosts(request, instance)
        ):
            return [n for n in nodes if self.candidates.states[n].host in tied]
        return nodes

    def penalties(self, request: Request, nodes: Collection[str]) -> dict[str, Penalty]:
        """Return each node's penalty by weight, for the request's next instance."""
        members = {}
        if request.policy is not None:
            itself = set(self.missing(request)[:1])
            members = {n: len(self.members(request, n) - itself) for n in nodes}
        return self.inputs.weights.penalties(request, nodes, members)

    def propose(
        self, request: Request, instance: str, node: str, disks: Sequence[int]
    ) -> Pick | None:
        """Return a pick with the given drives, if it passes the filters and fits."""
        if not (found := self._find(request, node)):
            return None
        host_state, allocation = found
        drives: Sequence[str] = ()
        if self.providers.drive_count(node):
            providers, needs = self.providers, request.layout.needs
            checked = providers.planned(
                node, request.planned_drives, needs
            ) or providers.planned(node, providers.drives_at(node, disks), needs)
            if checked is None:
                return None
            drives = checked
            allocation = providers.with_drives(allocation, request.layout, drives)
        if not self.providers.fits(allocation):
            return None
        return Pick(request, instance, host_state, allocation, drives)

    def take(self, request: Request, node: str, disks: Sequence[int]) -> bool:
        """Place the request's next instance, or return False if it may not go there."""
        instance = self.missing(request)[0]
        if not self.admitted(request, instance, [node]):
            return False
        if pick := self.propose(request, instance, node, disks):
            self._add(pick)
        return pick is not None

    def adopt(self, pick: Pick) -> bool:
        """Do as take(), with the node and drives of a pick from another reading."""
        request, node, providers = pick.request, pick.node, self.providers
        if node not in self.candidates.passed[request.kind]:
            return False
        drives = providers.planned(node, pick.drives, request.layout.needs)
        if drives is None and providers.drive_count(node):
            return False
        return self.take(request, node, providers.indexes_of(node, drives or ()))

    def _find(self, request: Request, node: str) -> tuple[Any, Allocation] | None:
        host_state = self.candidates.passed[request.kind][node]
        if node in self._changed:
            known = self._refiltered[node]
            if request.kind not in known:
                known[request.kind] = self._refilter(request, host_state)
            host_state = known[request.kind]
        for candidate in host_state.allocation_candidates if host_state else ():
            if self.providers.fits(candidate):
                return host_state, candidate
        return None

    def _refilter(self, request: Request, host_state: Any) -> Any:
        fitting = list(filter(self.providers.fits, host_state.allocation_candidates))
        if not fitting:
            return None
        now = for_filters(self._changed[host_state.uuid], fitting)
        try:
            return self.candidates.filter(request, [now]).get(host_state.uuid)
        except Exception:
            LOG.exception(
                "Filtering failed for host %s, so this request skips that host. "
                "Fix the filter that raised this error.",
                host_state.host,
                instance_uuid=request.instances[0],
            )
            return None

    def _add(self, pick: Pick) -> None:
        self.picks[pick.request].append(pick)
        self.providers.book(pick.allocation)
        self._consume(pick)

    def _consume(self, pick: Pick) -> None:
        """Consume a pick as Nova does, but from a copy of the host's state."""
        before = self._changed.get(pick.node, self.candidates.states[pick.node])
        spec = pick.request.spec
        state = consumed(before, pick.host_state, spec, pick.allocation, pick.instance)
        self._changed[pick.node] = state
        self._refiltered[pick.node] = {}
        if pick.request.group is not None and pick.request.group_key in self._members:
            self._members[pick.request.group_key][state.host].add(pick.instance)
            if domains := self._domains.get(pick.request.group_key):
                domain = domains.of(self.candidates.nodes[pick.node])
                domains.members.setdefault(domain, set()).add(pick.instance)

"""One reading of Placement and Nova, shared by all the requests of a batch."""

import copy
import functools
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nova import objects
from oslo_log import log as logging

from nova_diskanti.cloud import aggregates, allocations, resource_requests, timeouts
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.providers import Providers, as_flavor
from nova_diskanti.model import Flavor
from nova_diskanti.scheduler import cells, lookups
from nova_diskanti.scheduler.candidates import Answer
from nova_diskanti.scheduler.request import Request

LOG = logging.getLogger(__name__)

#: Nova's HostState, holding the candidates and limits that the filters left on it.
Offer = Any


class Survey:
    """The hosts that Placement and the filters allow, before the batch is placed.

    The filters are run once for each kind of request. Nodes go by the UUID of their
    root provider. ``answers`` are Placement's, by query, and ``wait`` is how many
    seconds each lookup may take.
    """

    def __init__(
        self,
        requests: Sequence[Request],
        host_manager: Any,
        answers: Mapping[str, Answer],
        wait: float | None,
    ) -> None:
        self._host_manager = host_manager
        self._answers = answers
        self._wait = wait
        self._terms: dict[str, aggregates.Terms] = {}
        self.summaries: dict[str, Any] = {}
        for answer in answers.values():
            self.summaries.update(answer.summaries)
        #: What went wrong for a kind. It fails those requests and no others.
        self.errors: dict[str, BaseException] = {}
        #: What a kind is still waiting for. It has no offers.
        self.late: dict[str, str] = {}
        #: The silent cells whose hosts a kind's offers lack.
        self.partial: dict[str, str] = {}
        self.states: dict[str, Any] = {}
        self.offers: dict[str, dict[str, Offer]] = {}
        self.flavors: dict[str, Flavor] = {}
        self.resources: dict[str, Counter[str]] = {}
        #: Providers outside a node's tree that it draws on, such as shared storage.
        self.shared: dict[str, set[str]] = defaultdict(set)

        kinds = {request.kind: request for request in requests}
        candidates = {kind: self._candidates(kinds[kind]) for kind in kinds}
        self.providers = Providers(self.summaries)

        scopes: dict[str | None, list[Request]] = defaultdict(list)
        for request in kinds.values():
            scopes[request.only_cell].append(request)
        readable = self._readable(requests) if requests else {}
        calls = {}
        for cell, scope in scopes.items():
            nodes = {node for request in scope for node in candidates[request.kind]}
            calls[cell] = functools.partial(self._load, scope[0], nodes, readable)
        hosts = {}
        for cell, loading in lookups.run(calls, wait).items():
            if not loading.done():
                what = f"the hosts of {f'cell {cell}' if cell else 'the cells'}"
                self.late |= {d.kind: f"{what} are slow to read" for d in scopes[cell]}
            elif error := loading.exception():
                LOG.error("Reading the hosts failed.", exc_info=error)
                self.errors |= {request.kind: error for request in scopes[cell]}
            else:
                self._keep(loaded := loading.result())
                for request in scopes[cell]:
                    found = candidates[request.kind]
                    hosts[request] = {n: found[n] for n in loaded if n in found}

        passing = {d: functools.partial(self._passing, d, hosts[d]) for d in hosts}
        for request, filtering in lookups.run(passing, wait).items():
            instance = request.instances[0]
            if not filtering.done():
                self.late[request.kind] = f"the filters are slow for {instance}"
            elif error := filtering.exception():
                # Filters act on hints that the tenant wrote.
                LOG.error("Filtering failed.", exc_info=error, instance_uuid=instance)
                self.errors[request.kind] = error
            else:
                self._offer(request, hosts[request], filtering.result())

    def filter(self, request: Request, offers: Iterable[Offer]) -> dict[str, Offer]:
        """Run Nova's enabled filters, which may also prune each one's candidates."""
        passed = self._host_manager.get_filtered_hosts(offers, request.spec) or ()
        return {offer.uuid: offer for offer in passed if offer.allocation_candidates}

    def costs(self, node: str) -> tuple[float, float]:
        """Return a node's cost, and its cost for each vCPU in use."""
        drives = self.providers.drive_count(node)
        return self._terms[node].costs(self.states[node], drives)

    def _candidates(self, request: Request) -> dict[str, list[Allocation]]:
        """Return Placement's candidates by the root of each provider in them."""
        found: dict[str, list[Allocation]] = defaultdict(list)
        for index, query in enumerate(request.queries):
            for candidate in self._answers[query.to_querystring()].candidates:
                for root in {self._root(p) for p in candidate["allocations"]}:
                    reported = self.summaries[root]["resources"]
                    if resource_requests.applies(index, reported):
                        found[root].append(candidate)
        return found

    def _root(self, provider: str) -> str:
        return self.summaries[provider]["root_provider_uuid"]

    def _readable(self, requests: Sequence[Request]) -> dict[str, Any]:
        """Return the cells that answer, of those that the requests may use."""
        scopes = {
            request.kind: [request.spec.requested_destination.cell]
            if request.only_cell
            else self._host_manager.enabled_cells
            for request in requests
        }
        asked = {cell.uuid: cell for scope in scopes.values() for cell in scope}
        _, errors = cells.read_all(asked.values(), _ping, self._wait)
        for uuid, error in errors.items():
            why = f"cell {asked.pop(uuid).identity} cannot be read"
            LOG.warning("Its hosts are left out, as %s: %s", why, error)
            if isinstance(error, timeouts.NoAnswer):
                self.partial |= {
                    kind: why
                    for kind, scope in scopes.items()
                    if any(cell.uuid == uuid for cell in scope)
                }
        return asked

    def _load(
        self, request: Request, nodes: set[str], readable: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Load those of the nodes that are in the cells this request may use."""
        if not nodes or request.only_cell not in (None, *readable):
            return {}
        manager = copy.copy(self._host_manager)
        manager.enabled_cells = [c for c in manager.enabled_cells if c.uuid in readable]
        states = manager.get_host_states_by_uuids(
            request.context, list(nodes), request.spec
        )
        return {s.uuid: s for s in sorted(states, key=_name) if s.uuid is not None}

    def _keep(self, loaded: Mapping[str, Any]) -> None:
        self.states.update(loaded)
        self._terms.update({n: aggregates.terms(loaded[n].aggregates) for n in loaded})

    def _passing(
        self, request: Request, candidates: dict[str, list[Allocation]]
    ) -> dict[str, Offer]:
        offers = [
            as_offer(self.states[node], candidates[node])
            for node in candidates
            if self._takes(request, node)
        ]
        return self.filter(request, offers) if offers else {}

    def _offer(
        self,
        request: Request,
        candidates: dict[str, list[Allocation]],
        passed: dict[str, Offer],
    ) -> None:
        self.offers[request.kind] = passed
        if request.origin and not passed:
            states = [self.states[node] for node in candidates]
            request.origin.explain(states, self.providers, request.instances[0])

        totals = set()
        for node, offer in passed.items():
            for candidate in offer.allocation_candidates:
                totals.add(frozenset(allocations.totals(candidate).items()))
                self.shared[node].update(
                    p for p in candidate["allocations"] if self._root(p) != node
                )
        # Candidates differ only where some pin CPUs as PCPU and others as VCPU.
        distinct = [Counter(dict(total)) for total in totals]
        common = functools.reduce(operator.and_, distinct) if distinct else Counter()
        self.resources[request.kind] = common
        self.flavors[request.kind] = as_flavor(common, request.layout.sizes)

    def _takes(self, request: Request, node: str) -> bool:
        if request.layout.needs_drives and not self.providers.drive_count(node):
            return False
        if request.origin and not request.origin.permits(
            self.states[node], self.providers
        ):
            return False
        return request.forced or self._terms[node].permits(request.spec.flavor)


def as_offer(state: Any, candidates: Iterable[Allocation]) -> Offer:
    """Return a copy of a host's state on which filters may write."""
    offer = copy.copy(state)
    offer.limits = {}
    offer.allocation_candidates = list(candidates)
    offer.diskanti_offer = True
    return offer


def consumed(
    state: Any, offer: Offer, spec: Any, allocation: Allocation, instance: str
) -> Any:
    """Return a copy of a host's state with an instance on it, as Nova would add it."""
    state = copy.copy(state)
    state.limits = offer.limits
    if spec.pci_requests and spec.pci_requests.requests:
        state.pci_stats = copy.deepcopy(state.pci_stats)
    if spec.numa_topology:
        spec = spec.obj_clone()
    for group in spec.maps_requested_resources or ():
        group.provider_uuids = allocation["mappings"][group.requester_id]
    state.consume_from_request(spec)
    state.instances = {instance: objects.Instance(uuid=instance), **state.instances}
    return state


def is_offer(state: Any) -> bool:
    """Say whether the filters are being run by us, who choose the drives later."""
    return hasattr(state, "diskanti_offer")


def _ping(context: Any) -> None:
    objects.ComputeNodeList.get_by_pagination(context, limit=1)


def _name(state: Any) -> tuple[str, str]:
    return state.host, state.nodename

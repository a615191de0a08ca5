"""One reading of Placement and Nova, shared by all the requests of a batch."""

import copy
import functools
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from concurrent import futures
from typing import Any

from oslo_log import log as logging

from nova_diskanti.cloud import aggregates, allocations
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.providers import Providers, as_flavor
from nova_diskanti.cloud.trees import CALLS_AT_ONCE
from nova_diskanti.model import Flavor
from nova_diskanti.scheduler.demand import Demand

LOG = logging.getLogger(__name__)

#: Nova's HostState, holding the candidates and limits that the filters left on it.
Offer = Any


class Survey:
    """The hosts that Placement and the filters allow, before the batch is placed.

    Placement is asked once for each distinct query, and the filters are run once
    for each kind of demand. Nodes go by the UUID of their root provider.
    """

    def __init__(
        self, demands: Sequence[Demand], host_manager: Any, placement: Any
    ) -> None:
        self._host_manager = host_manager
        self._placement = placement
        self._summaries: dict[str, Any] = {}
        self._terms: dict[str, aggregates.Terms] = {}
        self._answers: dict[str, list[Allocation]] = {}
        #: What went wrong for a kind. It fails those demands and no others.
        self.errors: dict[str, Exception] = {}
        self.states: dict[str, Any] = {}
        self.offers: dict[str, dict[str, Offer]] = {}
        self.flavors: dict[str, Flavor] = {}
        self.resources: dict[str, Counter[str]] = {}
        #: Providers outside a node's tree that it draws on, such as shared storage.
        self.shared: dict[str, set[str]] = defaultdict(set)

        kinds = {demand.kind: demand for demand in demands}
        self._ask(kinds.values())
        candidates = {kind: self._candidates(kinds[kind]) for kind in kinds}
        self.providers = Providers(self._summaries)

        scopes: dict[str | None, list[Demand]] = defaultdict(list)
        for demand in kinds.values():
            scopes[demand.only_cell].append(demand)
        for scope in scopes.values():
            nodes = {node for demand in scope for node in candidates[demand.kind]}
            reachable = self._load(scope[0], nodes)
            for demand in scope:
                found = candidates[demand.kind]
                self._offer(demand, {n: found[n] for n in reachable if n in found})

    def filter(self, demand: Demand, offers: Iterable[Offer]) -> dict[str, Offer]:
        """Run Nova's enabled filters, which may also prune each one's candidates."""
        passed = self._host_manager.get_filtered_hosts(offers, demand.spec) or ()
        return {offer.uuid: offer for offer in passed if offer.allocation_candidates}

    def costs(self, node: str) -> tuple[float, float]:
        """Return a node's cost, and its cost for each vCPU in use."""
        drives = self.providers.drive_count(node)
        return self._terms[node].costs(self.states[node], drives)

    def _candidates(self, demand: Demand) -> dict[str, list[Allocation]]:
        """Return Placement's candidates by the root of each provider in them."""
        found: dict[str, list[Allocation]] = defaultdict(list)
        for index, query in enumerate(demand.queries):
            for candidate in self._answers[query.to_querystring()]:
                for root in {self._root(p) for p in candidate["allocations"]}:
                    # The fallback is for hosts that do not report PCPU at all.
                    if not index or "PCPU" not in self._summaries[root]["resources"]:
                        found[root].append(candidate)
        return found

    def _root(self, provider: str) -> str:
        return self._summaries[provider]["root_provider_uuid"]

    def _ask(self, demands: Iterable[Demand]) -> None:
        """Put each distinct query to Placement, a few at a time."""
        calls = {q.to_querystring(): (d.context, q) for d in demands for q in d.queries}
        with futures.ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
            ask = self._placement.get_allocation_candidates
            answers = pool.map(lambda call: ask(*call), calls.values())
            for key, answer in zip(calls, answers, strict=True):
                candidates, summaries, _ = answer or (None, None, None)
                self._answers[key] = candidates or []
                self._summaries.update(summaries or {})

    def _load(self, demand: Demand, nodes: set[str]) -> list[str]:
        """Load those of the nodes that are in the cells this demand may use."""
        if not nodes:
            return []
        states = self._host_manager.get_host_states_by_uuids(
            demand.context, list(nodes), demand.spec
        )
        loaded = {s.uuid: s for s in sorted(states, key=_name) if s.uuid is not None}
        self.states.update(loaded)
        self._terms.update({n: aggregates.terms(loaded[n].aggregates) for n in loaded})
        return list(loaded)

    def _offer(self, demand: Demand, candidates: dict[str, list[Allocation]]) -> None:
        try:
            offers = [
                as_offer(self.states[node], candidates[node])
                for node in candidates
                if self._takes(demand, node)
            ]
            passed = self.filter(demand, offers) if offers else {}
        except Exception as error:
            # Filters act on hints that the tenant wrote.
            LOG.exception("Filtering failed.", instance_uuid=demand.instances[0])
            self.errors[demand.kind] = error
            passed = {}
        self.offers[demand.kind] = passed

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
        self.resources[demand.kind] = common
        self.flavors[demand.kind] = as_flavor(common, demand.layout.sizes)

    def _takes(self, demand: Demand, node: str) -> bool:
        if demand.layout.needs_drives and not self.providers.drive_count(node):
            return False
        return demand.forced or self._terms[node].permits(demand.spec.flavor)


def as_offer(state: Any, candidates: Iterable[Allocation]) -> Offer:
    """Return a copy of a host's state on which filters may write."""
    offer = copy.copy(state)
    offer.limits = {}
    offer.allocation_candidates = list(candidates)
    offer.diskanti_offer = True
    return offer


def is_offer(state: Any) -> bool:
    """Say whether the filters are being run by us, who choose the drives later."""
    return hasattr(state, "diskanti_offer")


def _name(state: Any) -> tuple[str, str]:
    return state.host, state.nodename

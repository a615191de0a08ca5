"""One reading of Placement and Nova, shared by all the requests of a batch."""

import copy
import functools
import operator
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from nova import objects
from oslo_log import log as logging

from nova_diskanti.cloud import allocations, candidates, lookups
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.candidates import Answer
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import cells, eligibility, host_states, problem
from nova_diskanti.collector.eligibility import Refusal
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.model import Flavor

LOG = logging.getLogger(__name__)

_ByNode = dict[str, list[Allocation]]


class Candidates:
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
        self._wait = wait
        each = (answer.summaries for answer in answers.values())
        self.summaries = {uuid: one[uuid] for one in each for uuid in one}
        #: What went wrong for a kind. It fails those requests and no others.
        self.errors: dict[str, BaseException] = {}
        #: What a kind is still waiting for. It is not in ``passed``.
        self.late: dict[str, str] = {}
        #: A cell that did not answer, and whose hosts a kind therefore lacks.
        self.partial: dict[str, str] = {}
        self.nodes: dict[str, Node] = {}
        self.states: dict[str, Any] = {}
        #: Copies of the states, with the candidates and limits that the filters left.
        self.passed: dict[str, dict[str, Any]] = {}
        self.flavors: dict[str, Flavor] = {}
        self.resources: dict[str, Counter[str]] = {}

        kinds = {request.kind: request for request in requests}
        by_kind = {
            kind: candidates.by_node(
                enumerate(answers[query.to_querystring()] for query in request.queries)
            )
            for kind, request in kinds.items()
        }
        self.providers = Providers(self.summaries)

        scopes: dict[str | None, list[Request]] = defaultdict(list)
        for request in kinds.values():
            scopes[request.only_cell].append(request)
        readable = self._readable(requests) if requests else {}
        calls = {}
        for cell, scope in scopes.items():
            nodes = {node for request in scope for node in by_kind[request.kind]}
            calls[cell] = functools.partial(self._load, scope[0], nodes, readable)
        hosts = {}
        for cell, loading in lookups.run(calls, wait).items():
            if not loading.done():
                what = f"the hosts of {f'cell {cell}' if cell else 'the cells'}"
                self.late |= {d.kind: f"{what} are slow to read" for d in scopes[cell]}
            elif error := loading.exception():
                LOG.error("Cannot read hosts; check the databases.", exc_info=error)
                self.errors |= {request.kind: error for request in scopes[cell]}
            else:
                self.states.update(loaded := loading.result())
                self.nodes |= {uuid: Node.of_state(loaded[uuid]) for uuid in loaded}
                for request in scopes[cell]:
                    found = by_kind[request.kind]
                    hosts[request] = {n: found[n] for n in loaded if n in found}

        passing = {d: functools.partial(self._passing, d, hosts[d]) for d in hosts}
        for request, filtering in lookups.run(passing, wait).items():
            instance = request.instances[0]
            if not filtering.done():
                self.late[request.kind] = f"the filters are slow for {instance}"
            elif error := filtering.exception():
                # Filters act on hints that the tenant wrote.
                LOG.error(
                    "A filter raised, so the request fails. Check its hints.",
                    exc_info=error,
                    instance_uuid=instance,
                )
                self.errors[request.kind] = error
            else:
                self._keep(request, hosts[request], filtering.result())

    def filter(self, request: Request, hosts: Sequence[Any]) -> dict[str, Any]:
        return host_states.filtered(self._host_manager, hosts, request.spec)

    def costs(self, node: str) -> tuple[float, float]:
        """Return a node's cost, and its cost for each vCPU in use."""
        drives = self.providers.drive_count(node)
        return self.nodes[node].settings.costs(self.nodes[node], drives)

    def _readable(self, requests: Sequence[Request]) -> dict[str, Any]:
        """Return the cells that answer, of those that the requests may use."""
        scopes = {
            request.kind: [request.spec.requested_destination.cell]
            if request.only_cell
            else self._host_manager.enabled_cells
            for request in requests
        }
        asked = {cell.uuid: cell for scope in scopes.values() for cell in scope}
        _, errors = cells.gather_responsive(asked.values(), _ping, self._wait)
        for uuid, error in errors.items():
            why = f"cell {asked.pop(uuid).identity} cannot be read"
            LOG.warning("Leaving out hosts while %s: %s", why, error)
            if isinstance(error, lookups.NoAnswer):
                kinds = (k for k in scopes if any(c.uuid == uuid for c in scopes[k]))
                self.partial |= dict.fromkeys(kinds, why)
        return asked

    def _load(
        self, request: Request, nodes: set[str], readable: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Load those of the nodes that are in the cells this request may use."""
        if not nodes or request.only_cell not in (None, *readable):
            return {}
        manager = copy.copy(self._host_manager)
        manager.enabled_cells = [c for c in manager.enabled_cells if c.uuid in readable]
        load = manager.get_host_states_by_uuids
        found = load(request.context, list(nodes), request.spec)
        states = sorted(found, key=operator.attrgetter("host", "nodename"))
        return {state.uuid: state for state in states if state.uuid is not None}

    def _passing(self, request: Request, found: _ByNode) -> dict[str, Any]:
        hosts = [
            host_states.for_filters(self.states[node], found[node])
            for node in found
            if self._takes(request, self.nodes[node])
        ]
        return self.filter(request, hosts)

    def _keep(self, request: Request, found: _ByNode, passed: dict[str, Any]) -> None:
        self.passed[request.kind] = passed
        if request.origin and not passed:
            states = [self.states[node] for node in found]
            request.origin.explain(states, self.providers, request.instances[0])

        totals, root = set(), self.providers.root
        for node, host_state in passed.items():
            for candidate in host_state.allocation_candidates:
                totals.add(frozenset(allocations.totals(candidate).items()))
                shared = (p for p in candidate["allocations"] if root(p) != node)
                self.providers.shared[node].update(shared)
        # Candidates differ only where some pin CPUs as PCPU and others as VCPU.
        distinct = [Counter(dict(total)) for total in totals]
        common = functools.reduce(operator.and_, distinct) if distinct else Counter()
        self.resources[request.kind] = common
        self.flavors[request.kind] = problem.flavor(common, request.layout.sizes)

    def _takes(self, request: Request, node: Node) -> bool:
        refusal = eligibility.refusal(
            node,
            request.spec.flavor,
            needs_drives=request.layout.needs_drives,
            has_drives=bool(self.providers.drive_count(node.uuid)),
        )
        if refusal and not (refusal is Refusal.NOT_LISTED and request.forced):
            return False
        return not request.origin or request.origin.permits(node.state, self.providers)


def _ping(context: Any) -> None:
    objects.ComputeNodeList.get_by_pagination(context, limit=1)

"""One reading of Placement and Nova, shared by all the requests of a batch."""

import copy
import functools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import nova.conf
from nova import objects
from oslo_log import log as logging

from nova_diskanti.cloud import aggregates, allocations, candidates, drives, lookups
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.candidates import Answer
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import cells, eligibility, host_states, problem
from nova_diskanti.collector.eligibility import Refusal
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.model import Flavor

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

T = TypeVar("T")
_ByNode = dict[str, list[Allocation]]


class Candidates:
    """The hosts that Placement and the filters allow, before the batch is placed.

    The filters are run once for each kind of request. Nodes go by the UUID of their
    root provider. ``answers`` are Placement's, by query, and ``wait`` is how many
    seconds each lookup may take. Nova's host states are read from the cells, unless
    ``given`` has them, by node, for each kind.
    """

    def __init__(
        self,
        requests: Sequence[Request],
        host_manager: Any,
        answers: Mapping[str, Answer],
        wait: float | None,
        given: Mapping[str, Mapping[str, Any]] | None = None,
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
        self.states: dict[str, Any] = {}
        #: Copies of the states, with the candidates and limits that the filters left.
        self.passed: dict[str, dict[str, Any]] = {}
        self.flavors: dict[str, Flavor] = {}
        self.resources: dict[str, Counter[str]] = {}
        self.providers = Providers(self.summaries)

        kinds = {request.kind: request for request in requests}.values()
        found = {request: by_node(request, answers) for request in kinds}
        states = self._read_states(found) if given is None else given
        hosts = {
            request: {n: found[request][n] for n in own if n in found[request]}
            for request in kinds
            if (own := states.get(request.kind)) is not None
        }
        for own in states.values():
            self.states.update(own)
        self.nodes = {uuid: Node.of_state(state) for uuid, state in self.states.items()}
        default_zone = CONF.default_availability_zone
        for node in self.nodes.values():
            node.zone = aggregates.zone(node.aggregates, default_zone)

        def run_filters(request: Request) -> dict[str, Any]:
            own = hosts[request]
            return passing(host_manager, request, own, self.nodes, self.providers)

        # Filters act on hints that the tenant wrote.
        failure = "A filter raised, so the request fails. Check its hints."
        for request, passed in self.for_kinds(hosts, run_filters, "filters", failure):
            self._keep(request, passed)
            if request.origin and not passed and given is None:
                offered = [self.states[node] for node in hosts[request]]
                request.origin.explain(offered, self.providers, request.instances[0])

    def for_kinds(
        self,
        requests: Iterable[Request],
        call: Callable[[Request], T],
        what: str,
        failure: str,
    ) -> Iterator[tuple[Request, T]]:
        """Yield each request's result, or add its kind to ``late`` or ``errors``."""
        calls = {request: functools.partial(call, request) for request in requests}
        for request, running in lookups.run(calls, self._wait).items():
            instance = request.instances[0]
            if not running.done():
                self.late[request.kind] = f"the {what} are slow for {instance}"
            elif error := running.exception():
                LOG.error(failure, exc_info=error, instance_uuid=instance)
                self.errors[request.kind] = error
            else:
                yield request, running.result()

    def filter(self, request: Request, hosts: Sequence[Any]) -> dict[str, Any]:
        return host_states.filtered(self._host_manager, hosts, request.spec)

    def costs(self, node: str) -> tuple[float, float]:
        """Return a node's cost, and its cost for each vCPU in use."""
        count = self.providers.drive_count(node)
        return self.nodes[node].settings.costs(self.nodes[node], count)

    def describe(self, provider: str) -> str:
        """Name a provider as an operator knows it: a drive by its mount point."""
        summary = self.summaries[provider]
        node = self.nodes.get(summary["root_provider_uuid"])
        name = f"resource provider {provider}"
        if drives.RESOURCE_CLASS in summary["resources"]:
            name = f"drive {drives.mount_point(summary['traits']) or provider}"
        return f"{name} of host {node.host}" if node else name

    def _read_states(
        self, found: Mapping[Request, _ByNode]
    ) -> dict[str, Mapping[str, Any]]:
        """Return the states of each kind whose cells were read in time."""
        scopes: dict[str | None, list[Request]] = defaultdict(list)
        for request in found:
            scopes[request.only_cell].append(request)
        readable = self._readable(found) if found else {}
        calls = {}
        for cell, scope in scopes.items():
            nodes = {node for request in scope for node in found[request]}
            calls[cell] = functools.partial(self._load, scope[0], nodes, readable)
        states: dict[str, Mapping[str, Any]] = {}
        for cell, loading in lookups.run(calls, self._wait).items():
            kinds = [request.kind for request in scopes[cell]]
            if not loading.done():
                what = f"the hosts of {f'cell {cell}' if cell else 'the cells'}"
                self.late |= dict.fromkeys(kinds, f"{what} are slow to read")
            elif error := loading.exception():
                LOG.error("Cannot read hosts; check the databases.", exc_info=error)
                self.errors |= dict.fromkeys(kinds, error)
            else:
                states |= dict.fromkeys(kinds, loading.result())
        return states

    def _readable(self, requests: Iterable[Request]) -> dict[str, Any]:
        """Return the cells that answer, of those that the requests may use."""
        scopes = {r.kind: r.cells(self._host_manager) for r in requests}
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

    def _keep(self, request: Request, passed: dict[str, Any]) -> None:
        self.passed[request.kind] = passed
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
        self.flavors[request.kind] = problem.flavor(common, request.layout.needs)


def by_node(request: Request, answers: Mapping[str, Answer]) -> _ByNode:
    return candidates.by_node(enumerate(answers[key] for key in request.queries))


def passing(
    host_manager: Any,
    request: Request,
    found: _ByNode,
    nodes: Mapping[str, Node],
    providers: Providers,
) -> dict[str, Any]:
    """Apply our rules and then Nova's filters to the nodes that have candidates."""
    hosts = [
        host_states.for_filters(nodes[node].state, found[node])
        for node in found
        if _takes(request, nodes[node], providers)
    ]
    return host_states.filtered(host_manager, hosts, request.spec)


def _takes(request: Request, node: Node, providers: Providers) -> bool:
    refusal = eligibility.refusal(
        node,
        request.spec.flavor,
        needs_drives=request.layout.needs_drives,
        has_drives=bool(providers.drive_count(node.uuid)),
    )
    if refusal and not (refusal is Refusal.NOT_LISTED and request.forced):
        return False
    return not request.origin or request.origin.permits(node.state, providers)


def _ping(context: Any) -> None:
    objects.ComputeNodeList.get_by_pagination(context, limit=1)

"""The instances that a tentative plan has not placed, as requests for the engine."""

import dataclasses
from collections.abc import Collection, Sequence

from nova_diskanti.collector import problem
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.model import Group, Policy, Problem
from nova_diskanti.model import Request as ModelRequest
from nova_diskanti.scheduler.tentative_plan import TentativePlan


class ProblemBuilder:
    """A problem, and the scheduler request behind each request in it.

    With ``use_weights``, each request is confined to the nodes whose weight
    is so near the best that cost could make up for it, and of those to this
    scheduler's share. Soft server groups are posed as hard ones. What does not fit
    that way is left for the next problem, by when those nodes are full or no longer
    best. Requests in ``piecemeal`` are posed one instance at a time for that purpose.
    """

    def __init__(
        self,
        tentative: TentativePlan,
        requests: Sequence[Request],
        use_weights: bool,
        piecemeal: Collection[Request],
    ) -> None:
        self._tentative = tentative
        self._use_weights = use_weights
        self._groups: dict[str, Group] = {}
        self._open: dict[str, tuple[list[str], list[str]]] = {}
        self._sets: dict[frozenset[str], frozenset[str]] = {}
        self._best: dict[tuple[str, frozenset[str]], dict[str, Penalty]] = {}
        self._waiting = {i for request in requests for i in tentative.missing(request)}
        self.owners: list[Request] = []
        #: Requests that were posed more strictly than Nova's rules require.
        self.confined: set[Request] = set()
        #: For each request whose hosts differ in weight, the penalty of each.
        self.penalties: dict[int, dict[str, Penalty]] = {}

        posed: list[ModelRequest] = []
        for request in requests:
            hosts = self._allowed(request)
            penalties: dict[str, Penalty] = {}
            if use_weights:
                hosts, penalties = self._best_weighed(request, hosts)
            # Equal sets become one object, which is pickled once.
            hosts = self._sets.setdefault(hosts, hosts)
            flavor = tentative.candidates.flavors[request.kind].name
            group = self._group(request)
            counts = [len(tentative.missing(request))]
            if group is not None and request.policy == "soft-anti-affinity":
                counts = [1] * max(1, min(counts[0], len(hosts)))
            elif request in piecemeal:
                counts = [1] * counts[0]
            for count in counts:
                if penalties:
                    self.penalties[len(posed)] = penalties
                posed.append(ModelRequest(flavor, count, group, hosts))
            self.owners += [request] * len(counts)
        self.problem = self._problem(requests, posed)

    def _allowed(self, request: Request) -> frozenset[str]:
        tentative = self._tentative
        if request.kind not in self._open:
            nodes, disks = tentative.open_nodes(request), request.layout.needs
            with_space = [
                n for n in nodes if tentative.providers.choose(n, disks) is not None
            ]
            self._open[request.kind] = nodes, with_space
        instance = tentative.missing(request)[0]
        nodes, with_space = self._open[request.kind]
        # If drives are all that is short, the engine says so in its reason.
        return frozenset(
            tentative.admitted(request, instance, with_space)
            or tentative.admitted(request, instance, nodes)
        )

    def _best_weighed(
        self, request: Request, allowed: frozenset[str]
    ) -> tuple[frozenset[str], dict[str, Penalty]]:
        """Return the nodes to confine a request to, and their penalties if any."""
        key = request.kind, allowed
        if key not in self._best:
            scale = self._tentative.inputs.weights.scale(request)
            penalties = self._tentative.penalties(request, allowed)
            best = {n: p for n, p in penalties.items() if p.cost <= scale}
            if owns := self._tentative.inputs.owns:
                best = {node: best[node] for node in best if owns(node)} or best
            self._best[key] = best
        best = self._best[key]
        if len(best) < len(allowed):
            self.confined.add(request)
        return frozenset(best), best if any(p.rank for p in best.values()) else {}

    def _group(self, request: Request) -> str | None:
        tentative, policy = self._tentative, request.policy
        if policy is None:
            return None
        name = request.group_key
        if policy.startswith("soft-"):
            weights = tentative.inputs.weights
            if not (self._use_weights and weights.soft_group_outweighs_cost(request)):
                return None
            self.confined.add(request)
            group = Group(name, Policy(policy.removeprefix("soft-")))
        elif policy == "affinity":
            if tentative.group_hosts(request, tentative.missing(request)[0]):
                return None
            group = Group(name, Policy.AFFINITY)
        elif name in self._groups:
            return name
        else:
            group = self._anti_affinity(request)
        self._groups[name] = group
        return name

    def _anti_affinity(self, request: Request) -> Group:
        tentative, name = self._tentative, request.group_key
        nodes, domains = tentative.candidates.nodes, tentative.domains(request)
        # Members in a rack or a zone are counted there, whatever their hosts.
        occupants = {
            node: count
            for node in nodes
            if (count := len(tentative.members(request, node) - self._waiting))
            and not (domains and domains.name(nodes[node]))
        }
        group = Group(name, Policy.ANTI_AFFINITY, request.max_per_host, occupants)
        if domains is None:
            return group
        elsewhere = {
            place: len(members - self._waiting)
            for (across, place), members in domains.members.items()
            if across is domains.across
        }
        return dataclasses.replace(group, across=domains.across, elsewhere=elsewhere)

    def _problem(
        self, requests: Sequence[Request], posed: list[ModelRequest]
    ) -> Problem:
        candidates = self._tentative.candidates
        kinds = {request.kind for request in requests}
        needed = {r for kind in kinds for r in candidates.resources[kind]}
        resources = sorted(needed.union(self._tentative.inputs.forecast_classes))
        nodes = {n for group in self._groups.values() for n in group.occupants}
        nodes.update(*self._sets)
        return problem.of_requests(
            posed,
            (candidates.flavors[request.kind] for request in requests),
            self._groups,
            (node for uuid, node in candidates.nodes.items() if uuid in nodes),
            self._tentative.providers,
            resources,
        )

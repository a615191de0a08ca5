"""What a draft still lacks, put to the engine as a problem."""

from collections.abc import Collection, Sequence

from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.model import Group, Policy, Problem, Request
from nova_diskanti.scheduler.request import Demand
from nova_diskanti.scheduler.tentative_plan import Draft


class Question:
    """A problem, and the demand behind each of its requests.

    With ``wishes``, weights count. Each demand is confined to the nodes whose weight
    is so near the best that cost could make up for it, and soft server groups are
    posed as hard ones. What does not fit that way is left for the next question, by
    when those nodes are full or no longer best. Demands in ``piecemeal`` are posed
    one instance at a time for that purpose.
    """

    def __init__(
        self,
        draft: Draft,
        demands: Sequence[Demand],
        wishes: bool,
        piecemeal: Collection[Demand],
    ) -> None:
        self._draft = draft
        self._wishes = wishes
        self._groups: dict[str, Group] = {}
        self._room: dict[str, tuple[list[str], list[str]]] = {}
        self._sets: dict[frozenset[str], frozenset[str]] = {}
        self._best: dict[tuple[str, frozenset[str]], dict[str, Penalty]] = {}
        self._waiting = {i for demand in demands for i in draft.missing(demand)}
        self.owners: list[Demand] = []
        #: Demands that were posed more strictly than Nova's rules require.
        self.confined: set[Demand] = set()
        #: For each request whose hosts differ in weight, the penalty of each.
        self.penalties: dict[int, dict[str, Penalty]] = {}

        requests: list[Request] = []
        for demand in demands:
            hosts = self._allowed(demand)
            penalties: dict[str, Penalty] = {}
            if wishes:
                hosts, penalties = self._best_weighed(demand, hosts)
            # Equal sets become one object, which is pickled once.
            hosts = self._sets.setdefault(hosts, hosts)
            flavor = draft.survey.flavors[demand.kind].name
            group = self._group(demand)
            counts = [len(draft.missing(demand))]
            if group is not None and demand.policy == "soft-anti-affinity":
                counts = [1] * max(1, min(counts[0], len(hosts)))
            elif demand in piecemeal:
                counts = [1] * counts[0]
            for count in counts:
                if penalties:
                    self.penalties[len(requests)] = penalties
                requests.append(Request(flavor, count, group, hosts))
            self.owners += [demand] * len(counts)
        self.problem = self._problem(demands, requests)

    def _allowed(self, demand: Demand) -> frozenset[str]:
        draft = self._draft
        if demand.kind not in self._room:
            nodes, sizes = draft.open_nodes(demand), demand.layout.sizes
            roomy = [n for n in nodes if draft.providers.roomiest(n, sizes) is not None]
            self._room[demand.kind] = nodes, roomy
        instance = draft.missing(demand)[0]
        nodes, roomy = self._room[demand.kind]
        # If drives are all that is short, the engine says so in its reason.
        return frozenset(
            draft.admitted(demand, instance, roomy)
            or draft.admitted(demand, instance, nodes)
        )

    def _best_weighed(
        self, demand: Demand, allowed: frozenset[str]
    ) -> tuple[frozenset[str], dict[str, Penalty]]:
        """Return the nodes to confine a demand to, and their penalties if any."""
        key = demand.kind, allowed
        if key not in self._best:
            scale = self._draft.ground.weights.scale(demand)
            penalties = self._draft.penalties(demand, allowed)
            self._best[key] = {n: p for n, p in penalties.items() if p.cost <= scale}
        best = self._best[key]
        if len(best) < len(allowed):
            self.confined.add(demand)
        return frozenset(best), best if any(p.rank for p in best.values()) else {}

    def _group(self, demand: Demand) -> str | None:
        draft, policy = self._draft, demand.policy
        if policy is None:
            return None
        name = demand.group_key
        if policy.startswith("soft-"):
            weights = draft.ground.weights
            if not (self._wishes and weights.soft_group_outweighs_cost(demand)):
                return None
            self.confined.add(demand)
            group = Group(name, Policy(policy.removeprefix("soft-")))
        elif policy == "affinity":
            if draft.group_hosts(demand, draft.missing(demand)[0]):
                return None
            group = Group(name, Policy.AFFINITY)
        elif name in self._groups:
            return name
        else:
            occupants = {
                node: count
                for node in draft.survey.states
                if (count := len(draft.members(demand, node) - self._waiting))
            }
            group = Group(name, Policy.ANTI_AFFINITY, demand.max_per_host, occupants)
        self._groups[name] = group
        return name

    def _problem(self, demands: Sequence[Demand], requests: list[Request]) -> Problem:
        survey = self._draft.survey
        kinds = {demand.kind for demand in demands}
        needed = {r for kind in kinds for r in survey.resources[kind]}
        resources = sorted(needed.union(self._draft.ground.foreseen))
        nodes = {n for group in self._groups.values() for n in group.occupants}
        nodes.update(*self._sets)
        hosts = {
            node: self._draft.providers.host(
                node, resources, survey.shared[node], *survey.costs(node)
            )
            for node in survey.states
            if node in nodes
        }
        flavors = (survey.flavors[demand.kind] for demand in demands)
        return Problem(
            {flavor.name: flavor for flavor in flavors},
            hosts,
            self._groups,
            requests=tuple(requests),
        )

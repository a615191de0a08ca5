"""The cloud as it would be with the picks made so far, by Nova's exact rules."""

import copy
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.scheduler.batch_weights import BatchWeights
from nova_diskanti.scheduler.memory import Members
from nova_diskanti.scheduler.request import Demand
from nova_diskanti.scheduler.survey import Offer, Survey, as_offer, consumed

LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pick:
    """An instance on a host, with the allocation that would claim it."""

    demand: Demand
    instance: str
    offer: Offer
    allocation: Allocation

    @property
    def node(self) -> str:
        return self.offer.uuid


@dataclass(frozen=True)
class Ground:
    """What every draft of a batch starts from.

    ``claimed`` are picks of this batch that Placement counts already and Nova does
    not. ``barred`` are nodes on which a demand's claims keep failing. ``foreseen``
    are resource classes that the forecast needs, beyond vCPUs and RAM.
    """

    survey: Survey
    members: Members
    weights: BatchWeights
    claimed: Sequence[Pick]
    barred: Mapping[Demand, Collection[str]]
    foreseen: Collection[str]


class Draft:
    """Picks that hold together.

    The model knows sums of resources. It knows nothing of NUMA cells, of which
    device provides what, or of an operator's own filter. So a plan enters a draft
    one instance at a time, each checked against those before it.
    """

    def __init__(self, ground: Ground, picks: Iterable[Pick] = ()) -> None:
        self.ground = ground
        self.survey = ground.survey
        self.providers = self.survey.providers.copy()
        self.picks: dict[Demand, list[Pick]] = defaultdict(list)
        self._members = copy.deepcopy(ground.members)
        self._changed: dict[str, Any] = {}
        self._refiltered: dict[str, dict[str, Offer | None]] = {}
        for pick in ground.claimed:
            if pick.node in self.survey.states:
                self._consume(pick)
        for pick in picks:
            self._add(pick)

    def without(self, demand: Demand) -> "Draft":
        others = (p for d, picks in self.picks.items() if d != demand for p in picks)
        return Draft(self.ground, others)

    def missing(self, demand: Demand) -> tuple[str, ...]:
        """Return the instances of a demand that have no pick yet."""
        return demand.instances[len(self.picks[demand]) :]

    def open_nodes(self, demand: Demand) -> list[str]:
        """Return the nodes that could take one more of this kind, drives aside."""
        return [n for n in self.survey.offers[demand.kind] if self._find(demand, n)]

    def members(self, demand: Demand, node: str) -> set[str]:
        """Return the members of the demand's server group on a node's host."""
        host = self.survey.states[node].host
        return self._members[demand.group_key].get(host, set())

    def group_hosts(self, demand: Demand, instance: str) -> set[str]:
        """Return the hosts to which affinity ties an instance."""
        located = self._members[demand.group_key]
        return {*(demand.group.hosts or ())} | {
            host for host, members in located.items() if members - {instance}
        }

    def admitted(
        self, demand: Demand, instance: str, nodes: Iterable[str]
    ) -> list[str]:
        """Return the nodes on which an instance breaks no hard server group."""
        barred = self.ground.barred.get(demand, ())
        nodes = [node for node in nodes if node not in barred]
        if demand.policy == "anti-affinity":
            limit = demand.max_per_host
            return [
                n for n in nodes if len(self.members(demand, n) - {instance}) < limit
            ]
        if demand.policy == "affinity" and (tied := self.group_hosts(demand, instance)):
            return [n for n in nodes if self.survey.states[n].host in tied]
        return nodes

    def penalties(self, demand: Demand, nodes: Collection[str]) -> dict[str, Penalty]:
        """Compare nodes by weight, for the demand's next instance."""
        members = {}
        if demand.policy is not None:
            itself = set(self.missing(demand)[:1])
            members = {n: len(self.members(demand, n) - itself) for n in nodes}
        return self.ground.weights.penalties(demand, nodes, members)

    def propose(
        self, demand: Demand, instance: str, node: str, disks: Sequence[int]
    ) -> Pick | None:
        """Return a pick with the given drives, unless filters or room forbid it."""
        if not (found := self._find(demand, node)):
            return None
        offer, allocation = found
        if self.providers.drive_count(node):
            drives = self.providers.planned(
                node, demand.planned_drives, demand.layout.sizes
            ) or self.providers.drives_at(node, disks)
            allocation = allocations.with_drives(allocation, demand.layout, drives)
        if not self.providers.fits(allocation):
            return None
        return Pick(demand, instance, offer, allocation)

    def take(self, demand: Demand, node: str, disks: Sequence[int]) -> bool:
        """Place the demand's next instance, or say that it may not go there."""
        instance = self.missing(demand)[0]
        if not self.admitted(demand, instance, [node]):
            return False
        if pick := self.propose(demand, instance, node, disks):
            self._add(pick)
        return pick is not None

    def _find(self, demand: Demand, node: str) -> tuple[Offer, Allocation] | None:
        offer = self.survey.offers[demand.kind][node]
        if node in self._changed:
            known = self._refiltered[node]
            if demand.kind not in known:
                known[demand.kind] = self._refilter(demand, offer)
            offer = known[demand.kind]
        for candidate in offer.allocation_candidates if offer else ():
            if self.providers.fits(candidate):
                return offer, candidate
        return None

    def _refilter(self, demand: Demand, offer: Offer) -> Offer | None:
        fitting = [c for c in offer.allocation_candidates if self.providers.fits(c)]
        if not fitting:
            return None
        now = as_offer(self._changed[offer.uuid], fitting)
        try:
            return self.survey.filter(demand, [now]).get(offer.uuid)
        except Exception:
            LOG.exception(
                "Filtering %s failed.", offer.host, instance_uuid=demand.instances[0]
            )
            return None

    def _add(self, pick: Pick) -> None:
        self.picks[pick.demand].append(pick)
        self.providers.book(pick.allocation)
        self._consume(pick)

    def _consume(self, pick: Pick) -> None:
        """Show the filters a pick, as Nova does, but on a copy of the host's state."""
        before = self._changed.get(pick.node, self.survey.states[pick.node])
        spec = pick.demand.spec
        state = consumed(before, pick.offer, spec, pick.allocation, pick.instance)
        self._changed[pick.node] = state
        self._refiltered[pick.node] = {}
        if pick.demand.group is not None and pick.demand.group_key in self._members:
            self._members[pick.demand.group_key][state.host].add(pick.instance)

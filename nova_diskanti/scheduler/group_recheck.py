"""Checking server groups against what other schedulers have claimed.

Placement knows no groups, so it lets two schedulers put two members anywhere. Each
therefore claims first and looks afterwards. Of two that race, at least one sees
the other's claim, and gives way.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nova import exception, objects

from nova_diskanti.scheduler.request import Demand
from nova_diskanti.scheduler.tentative_plan import Pick


class Rival(NamedTuple):
    """A member whose claim does not go with ours."""

    instance: str
    node: str


class Rivals:
    """One look at Placement, after a round's claims were written."""

    def __init__(
        self,
        placement: Any,
        states: Mapping[str, Any],
        claimed: Mapping[Demand, Sequence[Pick]],
    ) -> None:
        self._placement = placement
        self._states = states
        self._claimed = claimed
        self._ours = {instance for demand in claimed for instance in demand.instances}
        self._members: dict[str, set[str]] = {}
        self._consumers: dict[str, Collection[str]] = {}
        self._held: dict[str, Mapping[str, Any]] = {}

    def of(self, demand: Demand) -> list[Rival]:
        """Return the members with which a demand's claims break its group."""
        if demand.policy == "anti-affinity":
            return list(self._too_near(demand))
        # Once Nova has a member on a host, every scheduler is tied to that host.
        if demand.policy == "affinity" and not demand.group.hosts:
            return list(self._too_far(demand))
        return []

    def _too_near(self, demand: Demand) -> Iterator[Rival]:
        members = self._group(demand)
        if members <= self._ours:
            return
        for pick in self._claimed[demand]:
            here = {
                member: node
                for node in self._nodes(pick)
                for member in members.intersection(self._on(demand, node))
                if member != pick.instance
            }
            if len(here) >= demand.max_per_host:
                yield from (Rival(m, here[m]) for m in here.keys() - self._ours)

    def _too_far(self, demand: Demand) -> Iterator[Rival]:
        nodes = self._nodes(self._claimed[demand][0])
        for member in self._group(demand) - self._ours:
            if member not in self._held:
                found = self._placement.get_allocs_for_consumer(demand.context, member)
                self._held[member] = found["allocations"]
            held = self._held[member]
            if held and nodes.isdisjoint(held):
                root = max(held, key=lambda p: "MEMORY_MB" in held[p]["resources"])
                yield Rival(member, root)

    def _group(self, demand: Demand) -> set[str]:
        """Read the members anew: a rival may have joined since the request left."""
        key, group = demand.group_key, demand.group
        if key not in self._members:
            try:
                if "uuid" in group:
                    group = objects.InstanceGroup.get_by_uuid(demand.context, key)
                self._members[key] = set(group.members or ())
            except exception.InstanceGroupNotFound:
                self._members[key] = set()
        return self._members[key]

    def _nodes(self, pick: Pick) -> set[str]:
        return {n for n, state in self._states.items() if state.host == pick.offer.host}

    def _on(self, demand: Demand, node: str) -> Collection[str]:
        if node not in self._consumers:
            self._consumers[node] = (
                self._placement.get_allocations_for_resource_provider(
                    demand.context, node
                ).allocations
            )
        return self._consumers[node]

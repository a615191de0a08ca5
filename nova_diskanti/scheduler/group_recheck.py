"""Checking server groups against what other schedulers have claimed.

Placement knows no groups, so it lets two schedulers put two members anywhere. Each
therefore claims first and checks afterwards. Of two that race, at least one sees
the other's allocation, and releases its own.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import os_resource_classes as orc

from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.outage import Outage
from nova_diskanti.collector.scheduling import group_domains
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.claims import Picks
from nova_diskanti.scheduler.tentative_plan import Pick


class ConflictingMember(NamedTuple):
    """A member whose allocation, together with ours, breaks the group's policy."""

    instance: str
    #: None if the two share only a rack or a zone.
    node: str | None


def read_domains(
    group: str, batch: Iterable[Request], members: Collection[str] | None = None
) -> Domains | None:
    """Read a hard anti-affinity group, with the flavors that a batch asks for."""
    own = [r for r in batch if r.policy and r.group_key == group]
    asked = {instance: r.spec.flavor for r in own for instance in r.instances}
    if members is None:
        members = own[0].read_members()
    try:
        return group_domains.read(own[0].context, own[0].group, members, asked)
    except ApiError as error:
        raise Outage(str(error)) from error


class GroupRecheck:
    """One reading of Placement, after a round's claims were written."""

    def __init__(self, placement: Any, candidates: Candidates, claimed: Picks) -> None:
        self._placement = placement
        self._candidates = candidates
        self._claimed = claimed
        self._ours = {instance for request in claimed for instance in request.instances}
        self._members: dict[str, set[str]] = {}
        self._domains: dict[str, Domains | None] = {}
        self._consumers: dict[str, Collection[str]] = {}
        self._held: dict[str, Mapping[str, Any]] = {}

    def conflicts(self, request: Request) -> list[ConflictingMember]:
        """Return the members with which a request's claims break its group."""
        if request.policy == "anti-affinity":
            if self._read_members(request) <= self._ours:
                return []
            return [*self._anti_affinity(request)] or [*self._across_domains(request)]
        # Once Nova has a member on a host, every scheduler is tied to that host.
        if request.policy == "affinity" and not request.group.hosts:
            return list(self._affinity(request))
        return []

    def _anti_affinity(self, request: Request) -> Iterator[ConflictingMember]:
        members = self._read_members(request)
        for pick in self._claimed[request]:
            here = {
                member: node
                for node in self._nodes(pick)
                for member in members.intersection(self._consumers_on(request, node))
                if member != pick.instance
            }
            if len(here) >= request.max_per_host:
                for member in here.keys() - self._ours:
                    yield ConflictingMember(member, here[member])

    def _across_domains(self, request: Request) -> Iterator[ConflictingMember]:
        if (key := request.group_key) not in self._domains:
            members = self._read_members(request)
            self._domains[key] = read_domains(key, self._claimed, members)
        if (domains := self._domains[key]) is None:
            return
        for pick in self._claimed[request]:
            domain = domains.of(self._candidates.nodes[pick.node])
            if not domains.free(domain, [pick.instance]):
                for member in domains.members[domain] - self._ours:
                    yield ConflictingMember(member, None)

    def _affinity(self, request: Request) -> Iterator[ConflictingMember]:
        nodes = self._nodes(self._claimed[request][0])
        for member in self._read_members(request) - self._ours:
            if member not in self._held:
                found = self._placement.get_allocs_for_consumer(request.context, member)
                self._held[member] = found["allocations"]
            held = self._held[member]
            if held and nodes.isdisjoint(held):
                root = max(held, key=lambda p: orc.MEMORY_MB in held[p]["resources"])
                yield ConflictingMember(member, root)

    def _read_members(self, request: Request) -> set[str]:
        """Read each group's members once."""
        if (key := request.group_key) not in self._members:
            self._members[key] = request.read_members()
        return self._members[key]

    def _nodes(self, pick: Pick) -> set[str]:
        host = pick.host_state.host
        states = self._candidates.states
        return {node for node, state in states.items() if state.host == host}

    def _consumers_on(self, request: Request, node: str) -> Collection[str]:
        if node not in self._consumers:
            read = self._placement.get_allocations_for_resource_provider
            self._consumers[node] = read(request.context, node).allocations
        return self._consumers[node]

"""What the scheduler remembers from one batch to the next."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf

from nova_diskanti.collector.scheduling.request import Request

CONF = nova.conf.CONF

#: Instances by compute host, for each server group.
Members = dict[str, dict[str, set[str]]]

#: Long enough for a claimed instance to reach its host, in a live migration too.
_REMEMBER_SECONDS = 3600


class _Claimed(NamedTuple):
    group: str
    node: str
    when: float


class GroupMembers:
    """The hosts on which the members of server groups are, or have a claim.

    Nova counts a member only once its host has it. Without this, two members in
    consecutive batches would not see each other.
    """

    def __init__(self) -> None:
        self._claimed: dict[str, _Claimed] = {}

    def note(self, request: Request, instance: str, node: str) -> bool:
        """Remember a member's claim, by any scheduler. Say whether it is new to us."""
        known = self._claimed.get(instance)
        self._claimed[instance] = _Claimed(request.group_key, node, time.monotonic())
        return known is None or known.node != node

    def claimed_nodes(self, request: Request) -> dict[str, str]:
        """Return the node of each remembered member of a request's group."""
        claims = list(self._claimed.items())
        return {i: c.node for i, c in claims if c.group == request.group_key}

    def locate(
        self, requests: Sequence[Request], states: Mapping[str, Any], placement: Any
    ) -> Members:
        """Return the members of the requests' groups. Each request must have one."""
        listed: dict[str, set[str]] = defaultdict(set)
        for request in requests:
            listed[request.group_key].update(request.group.members or ())
        members: Members = {group: defaultdict(set) for group in listed}

        oldest = time.monotonic() - _REMEMBER_SECONDS
        self._claimed = {i: c for i, c in self._claimed.items() if c.when > oldest}
        tied = {r.group_key for r in requests if r.policy == "affinity"}
        for instance, claim in list(self._claimed.items()):
            state = states.get(claim.node)
            # A member on a host that is no candidate matters only to affinity.
            if claim.group not in (listed if state else tied):
                continue
            if (state and instance in state.instances) or claim.node in (
                placement.get_allocs_for_consumer(requests[0].context, instance)
            )["allocations"]:
                members[claim.group][state.host if state else claim.node].add(instance)
            else:
                del self._claimed[instance]

        for group, instances in listed.items():
            for state in states.values():
                if here := instances.intersection(state.instances):
                    members[group][state.host] |= here
        return members


class BuildFailures:
    """Which hosts have been failing builds lately.

    Only a successful build resets Nova's count, and an avoided host gets none. So a
    count is ignored once it has been unchanged for ``build_failure_memory``.
    """

    def __init__(self) -> None:
        self._seen: dict[str, tuple[int, float]] = {}

    def nodes(self) -> list[str]:
        """Return the nodes that had failed builds when they were last seen."""
        return list(self._seen)

    def recent(self, states: Iterable[Any]) -> dict[str, int]:
        """Return the counts of failed builds that changed recently, by node."""
        now, failing = time.monotonic(), {}
        for state in states:
            if not state.failed_builds:
                self._seen.pop(state.uuid, None)
                continue
            count, since = self._seen.get(state.uuid, (0, now))
            if count != state.failed_builds:
                since = now
            self._seen[state.uuid] = state.failed_builds, since
            if now - since < CONF.diskanti.build_failure_memory:
                failing[state.uuid] = state.failed_builds
        return failing

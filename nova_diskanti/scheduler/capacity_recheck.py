"""Checking, after a batch's claims, that no resource provider is over capacity.

Placement can grant two concurrent claims that do not both fit. The scheduler that
wrote last sees both allocations, and releases its own before anything is built. It
also grants a dedicated disk and another on one drive, if the drive has grown since the
first was planned. That counts as over capacity too.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from nova_diskanti.cloud import allocations, capacity, drives, lookups
from nova_diskanti.cloud.outage import Outage
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.claims import Picks


def over_capacity(
    placement: Any,
    before: Mapping[str, Any],
    claimed: Picks,
    written_once: Callable[[Collection[str]], set[str]] | None = None,
) -> dict[Request, str]:
    """Return the requests that have claimed from a provider now over capacity, and it.

    ``before`` holds Placement's provider summaries from before the claims. If they
    are from the copy, give the check's ``written_once``. In usages, a forced delete
    that the copy has missed could hide another scheduler's claim of the same size.
    """

    def get(path: str) -> Any:
        reply = placement.get(path, version=allocations.VERSION)
        if reply.status_code != 200:
            raise Outage(f"{path}: HTTP {reply.status_code}")
        return reply.json()

    @functools.cache
    def exceeded(provider: str) -> set[str]:
        usages = capacity.usages(get, provider)
        found = {name for name, one in usages.items() if one.used > one.capacity}
        if (dedicated := usages.get(drives.DEDICATED_CLASS)) and dedicated.used:
            holders = get(f"/resource_providers/{provider}/allocations")["allocations"]
            if len(holders) > 1:
                found.add(drives.RESOURCE_CLASS)
        return found

    amounts = [
        (request, pick.node, *each)
        for request, picks in claimed.items()
        for pick in picks
        for each in allocations.amounts(pick.allocation)
    ]
    ours: dict[str, Counter[str]] = defaultdict(Counter)
    for _, _, provider, resource, amount in amounts:
        ours[provider][resource] += amount

    def is_undisturbed(node: str) -> bool:
        """Say whether only we have claimed here. Every claim includes the root."""
        used = {name: each["used"] for name, each in before[node]["resources"].items()}
        now = get(f"/resource_providers/{node}/usages")["usages"]
        return Counter(now) == Counter(used) + ours[node]

    nodes = {node for _, node, *_ in amounts}
    if written_once:
        undisturbed = written_once(nodes)
    else:
        calls = {node: functools.partial(is_undisturbed, node) for node in nodes}
        undisturbed = {n for n, is_so in lookups.results(calls, None).items() if is_so}

    return {
        request: provider
        for request, node, provider, resource, _ in amounts
        if not (before[provider]["root_provider_uuid"] == node and node in undisturbed)
        and resource in exceeded(provider)
    }

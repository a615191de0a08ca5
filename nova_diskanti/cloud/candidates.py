"""Placement's allocation candidates.

Its ``max_allocation_candidates`` cuts an answer short, and nothing in the answer says
so. Whole nodes can be missing, and so can some of a node's devices.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import os_resource_classes as orc

from nova_diskanti.cloud import allocations
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.api import Get, Json

#: Its answer describes every provider tree but those that are out of memory.
BROADEST = f"resources={orc.MEMORY_MB}:1"


class Answer(NamedTuple):
    candidates: list[Allocation]
    summaries: Json


def ask(get: Get, query: str) -> Answer:
    body = get(f"/allocation_candidates?{query}")
    summaries = body.get("provider_summaries", {})
    return Answer(body.get("allocation_requests", []), summaries)


def by_node(answers: Iterable[tuple[int, Answer]]) -> dict[str, list[Allocation]]:
    """Return the candidates under the root of each provider in them.

    Each answer comes with the index of its query among those of the request.
    """
    found = defaultdict(list)
    for index, (candidates, summaries) in answers:
        for candidate in candidates:
            providers = candidate["allocations"]
            for root in {summaries[one]["root_provider_uuid"] for one in providers}:
                if allocations.applies(index, summaries[root]["resources"]):
                    found[root].append(candidate)
    return dict(found)

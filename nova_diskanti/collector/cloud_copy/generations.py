"""The generations of some root providers, by the quicker of two ways."""

import functools
from collections.abc import Collection

from nova_diskanti.cloud import candidates, lookups
from nova_diskanti.cloud.api import Get

#: Placement lists about this many providers in the time of one call for one.
_LISTED_PER_CALL = 50
LISTING = f"/resource_providers?{candidates.BROADEST}"


def is_listing_quicker(nodes: int, cloud_size: int) -> bool:
    return (nodes - 1) * _LISTED_PER_CALL > cloud_size


def listed(get: Get) -> dict[str, int]:
    """Return those of all the roots that have free memory."""
    found = get(LISTING)
    return {
        one["root_provider_uuid"]: one["generation"]
        for one in found.get("resource_providers", ())
        if one["uuid"] == one["root_provider_uuid"]
    }


def read(
    get: Get, nodes: Collection[str], cloud_size: int, wait: float | None
) -> dict[str, int]:
    """Leave out a node for which ``get`` gives nothing."""
    found = {}
    if is_listing_quicker(len(nodes), cloud_size):
        found = lookups.results({"all": functools.partial(listed, get)}, wait)["all"]
    calls = {
        node: functools.partial(get, f"/resource_providers/{node}")
        for node in nodes
        if node not in found
    }
    bodies = lookups.results(calls, wait)
    found |= {node: body["generation"] for node, body in bodies.items() if body}
    return {node: found[node] for node in nodes if node in found}

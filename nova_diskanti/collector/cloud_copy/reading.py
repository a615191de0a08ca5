"""Reading the whole cloud for the copy, in steps with a pause after each."""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import os_resource_classes as orc
import os_traits
from nova import context as nova_context

from nova_diskanti.cloud import candidates, drives, lookups
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import cells
from nova_diskanti.collector.cloud_copy import generations, nodes
from nova_diskanti.collector.cloud_copy.table import Entry, Table
from nova_diskanti.collector.records import Node

#: ``[placement] timeout`` is unset by default, and a refresh must end.
_PLACEMENT_SECONDS = 600
_ENTRIES_AT_ONCE = 200

Pause = Callable[[], None]


def count(cell: Any) -> int:
    return cells.read(nova_context.get_admin_context(), cell, nodes.count)


def cell_nodes(host_manager: Any, cell: Any, pause: Pause) -> Iterator[Node]:
    """Yield all the nodes of a cell, or raise what its database does."""
    context, after = nova_context.get_admin_context(), None
    while True:
        read = functools.partial(nodes.page, host_manager, after=after)
        found, after = cells.read(context, cell, read)
        yield from found
        pause()
        if after is None:
            return


def shares_disk() -> bool:
    """Say whether there is shared storage, which ``in_tree`` cannot find."""
    trait = os_traits.MISC_SHARES_VIA_AGGREGATE
    found = _get(f"/resource_providers?required={trait}&resources={orc.DISK_GB}:1")
    return bool(found["resource_providers"])


def table(found: Sequence[Node], pause: Pause) -> Table:
    """Add their trees to the nodes. Those with no free memory are left out."""
    # A check lists the providers with these traits, and fails on an unknown one.
    for trait in drives.CLOSED_TRAITS:
        create = functools.partial(Placement().create_trait, trait)
        lookups.call(create, _PLACEMENT_SECONDS)

    started = time.monotonic()
    # First, so that a change in between shows as another generation.
    roots = generations.listed(_get)
    trees = _trees(candidates.BROADEST)
    entries = []
    for index, node in enumerate(found):
        # Placement's max_allocation_candidates may have cut the answer short.
        if is_cut := node.uuid in roots and node.uuid not in trees:
            trees |= _trees(f"{candidates.BROADEST}&in_tree={node.uuid}")
        if node.uuid in trees:
            entry = Entry(node, trees[node.uuid], roots.get(node.uuid))
            entry.free  # noqa: B018 (computed here, and not in a request)
            entries.append(entry)
        if is_cut or not index % _ENTRIES_AT_ONCE:
            pause()
    return Table(entries, started)


def _trees(query: str) -> dict[str, Json]:
    trees: dict[str, Json] = defaultdict(dict)
    for uuid, summary in candidates.ask(_get, query).summaries.items():
        trees[summary["root_provider_uuid"]][uuid] = summary
    return dict(trees)


def _get(path: str) -> Json:
    share = functools.partial(_share, {})
    return lookups.call(lambda: Placement().get(path, share), _PLACEMENT_SECONDS)


def _share(seen: dict[Hashable, Any], parsed: Json) -> Json:
    """Make equal parts of a reply one object, as it is parsed. Most parts repeat."""
    if parsed.keys() == {"capacity", "used"}:
        return seen.setdefault((parsed["capacity"], parsed["used"]), parsed)
    if "traits" in parsed:
        resources, traits = parsed["resources"], parsed["traits"]
        key = tuple((name, id(usage)) for name, usage in resources.items())
        parsed["resources"] = seen.setdefault(("resources", key), resources)
        parsed["traits"] = seen.setdefault(("traits", *traits), traits)
        for name in ("root_provider_uuid", "parent_provider_uuid"):
            parsed[name] = seen.setdefault(parsed[name], parsed[name])
    parsed.pop("links", None)
    return parsed

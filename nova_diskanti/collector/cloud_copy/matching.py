"""What Placement would answer to a query, going by the copy."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.collector.cloud_copy.table import Column, Entry, Mask, Table


def free(table: Table, resource: str) -> Column:
    return table.column(("free", resource), lambda e: e.free.amounts.get(resource, 0))


def mask(table: Table, query: Any) -> Mask:
    """Return the rows that may have a candidate: at least all those that have one."""

    def on_root(trait: str) -> Column:
        return table.column(("root trait", trait), lambda e: trait in _root_traits(e))

    def in_tree(trait: str) -> Column:
        return table.column(
            ("trait", trait),
            lambda e: any(trait in one["traits"] for one in e.summaries.values()),
        )

    def member_of(uuids: Iterable[str]) -> Mask:
        key = frozenset(uuids)
        members = table.column(
            ("member of", key), lambda e: not key.isdisjoint(nova_aggregates(e))
        )
        return members > 0

    rows = np.ones(len(table.entries), bool)
    for resource, amount in query.merged_resources().items():
        rows &= free(table, resource) >= amount
    for trait in query._root_required:
        rows &= on_root(trait) > 0
    for trait in query._root_forbidden:
        rows &= on_root(trait) == 0
    for trait in query.all_required_traits:
        rows &= in_tree(trait) > 0
    group = query.get_request_group(None)
    for any_of in group.aggregates or ():
        rows &= member_of(any_of)
    if group.forbidden_aggregates:
        rows &= ~member_of(group.forbidden_aggregates)
    if group.in_tree:
        rows &= np.arange(len(rows)) == table.rows.get(group.in_tree, -1)
    return rows


def nova_aggregates(entry: Entry) -> set[str]:
    """Return the host's aggregates, which Nova mirrors in Placement."""
    return {aggregate.uuid for aggregate in entry.node.aggregates}


def names_aggregates(query: Any) -> bool:
    group = query.get_request_group(None)
    return bool(group.aggregates or group.forbidden_aggregates)


def root_passes(query: Any, traits: Collection[str]) -> bool:
    """Apply ``root_required`` to the traits of a root provider."""
    required, forbidden = query._root_required, query._root_forbidden
    return set(required).issubset(traits) and set(forbidden).isdisjoint(traits)


def candidate(
    entry: Entry, query: Any, aggregates: Collection[str]
) -> Allocation | None:
    """Return one way to meet a query on a node that is in ``aggregates``, or None.

    Each part goes to the first provider that has it, and ``same_subtree`` is not
    applied. So this is Placement's answer only if is_exact().
    """
    root, plain = entry.node.uuid, query.get_request_group(None)
    if (
        plain.in_tree not in (None, root)
        or not root_passes(query, _root_traits(entry))
        or any(set(any_of).isdisjoint(aggregates) for any_of in plain.aggregates or ())
        or not set(plain.forbidden_aggregates or ()).isdisjoint(aggregates)
    ):
        return None
    held: dict[str, Counter[str]] = defaultdict(Counter)
    mappings: dict[str, list[str]] = {}
    isolated: set[str] = set()

    def take(group: Any, amounts: Mapping[str, int], traits: set[str]) -> str | None:
        for uuid in (root, *entry.summaries):
            has, own = (
                entry.summaries[uuid]["resources"],
                entry.summaries[uuid]["traits"],
            )
            if (
                amounts.keys() <= has.keys()
                and traits.issubset(own)
                and group.forbidden_traits.isdisjoint(own)
                and not (group is not plain and uuid in isolated)
                and all(
                    has[r]["used"] + held[uuid][r] + n <= has[r]["capacity"]
                    for r, n in amounts.items()
                )
            ):
                held[uuid].update(amounts)
                return uuid
        return None

    for suffix, group in query._rg_by_id.items():
        if group is plain:
            parts = [{name: n} for name, n in group.resources.items()]
            taken = [take(group, part, set()) for part in parts]
        else:
            taken = [take(group, group.resources, set(group.required_traits))]
        providers = sorted({uuid for uuid in taken if uuid})
        traits = {t for uuid in providers for t in entry.summaries[uuid]["traits"]}
        if None in taken or not traits.issuperset(group.required_traits):
            return None
        if group is not plain and query.group_policy == "isolate":
            isolated.update(providers)
        mappings[group.requester_id or suffix or ""] = providers
    found = {uuid: {"resources": dict(own)} for uuid, own in held.items() if own}
    return {"allocations": found, "mappings": mappings}


def is_exact(entry: Entry, found: Allocation) -> bool:
    """Say whether a candidate has only the unnamed group, and only from the root.

    The copy does not know a provider's ``min_unit``, ``max_unit`` and ``step_size``.
    The claim enforces those.
    """
    return bool(found["mappings"] == {"": [entry.node.uuid]})


def _root_traits(entry: Entry) -> Collection[str]:
    return entry.summaries[entry.node.uuid]["traits"]

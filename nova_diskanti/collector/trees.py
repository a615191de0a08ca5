"""Reading each compute node's provider tree from Placement."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from concurrent import futures

import os_traits

from nova_diskanti.cloud import candidates, capacity, drives
from nova_diskanti.cloud.api import CALLS_AT_ONCE, Get, Json, NotFound
from nova_diskanti.collector.records import Drive, Node, Resources, Tree


def add_trees(get: Get, nodes: Iterable[Node], *, allocations: bool = True) -> None:
    """Give the nodes their trees. ``allocations`` take a call per provider in use."""
    members: dict[str, dict[str, str]] = defaultdict(dict)
    for one in get("/resource_providers")["resource_providers"]:
        members[one["root_provider_uuid"]][one["uuid"]] = one["name"]
    summaries = candidates.ask(get, candidates.BROADEST).summaries

    def read(node: Node) -> None:
        names = members[node.uuid]
        with contextlib.suppress(NotFound):
            node.tree = _tree(get, node.uuid, names, summaries, allocations)

    with futures.ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
        list(pool.map(read, nodes))


def read_tree(get: Get, node: str) -> Tree:
    """Return one node's tree, which is empty if Placement does not know the node."""
    return _tree(get, node, provider_names(get, node), {}, True)


def provider_names(get: Get, provider: str) -> dict[str, str]:
    """Return the name of each provider in a provider's tree, by UUID."""
    found = get(f"/resource_providers?in_tree={provider}")["resource_providers"]
    return {one["uuid"]: one["name"] for one in found}


def drive_traits(get: Get, node: str) -> set[str] | None:
    """Return the traits of a node's first drive, or None if it has no drives."""
    names = provider_names(get, node)
    for uuid, name in names.items():
        if drives.drive_id(names[node], name):
            return set(get(f"/resource_providers/{uuid}/traits")["traits"])
    return None


def consumers(get: Get, provider: str) -> Json:
    """Return the allocations on one provider, by consumer."""
    return get(f"/resource_providers/{provider}/allocations")["allocations"]


def over_capacity(
    get: Get, nodes: Iterable[Node]
) -> Iterator[tuple[Node, str, str, capacity.Usage]]:
    """Yield each node, provider and resource class that is now over capacity."""
    summaries = candidates.ask(get, candidates.BROADEST).summaries
    for node in nodes:
        for provider in node.tree.names:
            if provider in summaries and all(
                one["used"] <= one["capacity"]
                for one in summaries[provider]["resources"].values()
            ):
                continue
            with contextlib.suppress(NotFound):
                for resource, usage in capacity.exceeded(get, provider).items():
                    yield node, provider, resource, usage


def add_shared(get: Get, nodes: Collection[Node]) -> dict[str, list[str]]:
    """Give each node what it uses of a sharing provider, and all that is free there.

    Returns the nodes of each such provider, by its name.
    """
    shared, trees = {}, {node.uuid: node.tree for node in nodes}
    sharing = get(f"/resource_providers?required={os_traits.MISC_SHARES_VIA_AGGREGATE}")
    for provider in sharing["resource_providers"]:
        within = get(f"/resource_providers/{provider['uuid']}/aggregates")["aggregates"]
        if provider["root_provider_uuid"] in trees or not within:
            continue
        pool = read_tree(get, provider["root_provider_uuid"])
        free = pool.capacity.amounts.copy()
        for allocation in pool.allocations.values():
            free -= allocation.amounts
        members = get(f"/resource_providers?member_of=in:{','.join(within)}")
        users = [m["uuid"] for m in members["resource_providers"] if m["uuid"] in trees]
        for tree in map(trees.__getitem__, users):
            tree.capacity.amounts.update(free)
            for consumer in tree.allocations.keys() & pool.allocations.keys():
                used = pool.allocations[consumer].amounts
                tree.allocations[consumer].amounts.update(used)
                tree.capacity.amounts.update(used)
        if users:
            shared[provider["name"]] = users
    return shared


def _tree(
    get: Get, node: str, names: dict[str, str], summaries: Json, allocations: bool
) -> Tree:
    tree = Tree(names=names)
    for uuid, name in sorted(names.items(), key=lambda item: item[1]):
        summary = summaries.get(uuid) or _summary(get, uuid)
        resources = summary["resources"]
        tree.traits[uuid] = frozenset(summary["traits"])
        for resource, usage in resources.items():
            tree.capacity.add(uuid, resource, usage["capacity"])
        if usage := resources.get(drives.RESOURCE_CLASS):
            tree.drives.append(Drive(uuid, drives.drive_id(names[node], name) or name))
            tree.size_gb[uuid], tree.used_gb[uuid] = usage["capacity"], usage["used"]
            if not drives.is_open(summary["traits"]):
                tree.capacity.gb_by_drive[uuid] = 0
        if allocations and any(usage["used"] for usage in resources.values()):
            for consumer, allocation in consumers(get, uuid).items():
                own = tree.allocations.setdefault(consumer, Resources())
                for resource, amount in allocation["resources"].items():
                    own.add(uuid, resource, amount)
    return tree


def _summary(get: Get, provider: str) -> Json:
    """Describe a provider as Placement does those of an allocation candidate."""
    usages = capacity.usages(get, provider)
    return {
        "traits": get(f"/resource_providers/{provider}/traits")["traits"],
        "resources": {name: usage._asdict() for name, usage in usages.items()},
    }

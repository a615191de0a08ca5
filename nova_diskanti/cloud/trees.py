"""What Placement says each compute node can hold, and who holds it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from concurrent import futures
from dataclasses import dataclass, field
from typing import NamedTuple

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import Json, NotFound

#: Each call keeps a worker of Placement busy, and others need those too.
CALLS_AT_ONCE = 4

#: Returns what Placement has at a path, or raises ApiError.
Get = Callable[[str], Json]


class Drive(NamedTuple):
    """A drive's provider in Placement, and the identity that its host gave it."""

    uuid: str
    id: str


@dataclass
class Claim:
    """Resources on one node: GB by drive provider, and the rest by class."""

    amounts: Counter[str] = field(default_factory=Counter)
    legs: Counter[str] = field(default_factory=Counter)

    def add(self, provider: str, resource: str, amount: int) -> None:
        if resource == drives.RESOURCE_CLASS:
            self.legs[provider] += amount
        else:
            self.amounts[resource] += amount


@dataclass
class Tree:
    """A node's providers, pooled. A closed drive has a capacity of nothing."""

    capacity: Claim = field(default_factory=Claim)
    drives: list[Drive] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)
    #: The traits of each provider, and the GB of each drive, closed or not.
    traits: dict[str, frozenset[str]] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)

    @property
    def drive_traits(self) -> set[str] | None:
        """The traits of the drives, or None if there are no drives."""
        each = [self.traits[drive.uuid] for drive in self.drives]
        return set().union(*each) if each else None


def read_trees(get: Get, nodes: Iterable[str]) -> dict[str, Tree]:
    """Return the trees of those of the nodes that Placement knows, by UUID."""
    members: dict[str, dict[str, str]] = defaultdict(dict)
    for one in get("/resource_providers")["resource_providers"]:
        members[one["root_provider_uuid"]][one["uuid"]] = one["name"]
    # One call describes every tree but those that are out of memory.
    answer = get("/allocation_candidates?resources=MEMORY_MB:1")
    summaries = answer["provider_summaries"]

    def read(node: str) -> Tree | None:
        try:
            return _tree(get, node, members[node], summaries)
        except NotFound:
            return None

    known = [node for node in nodes if node in members]
    with futures.ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
        trees = zip(known, pool.map(read, known), strict=True)
        return {node: tree for node, tree in trees if tree}


def read_tree(get: Get, node: str) -> Tree:
    """Return one node's tree, which is empty if Placement does not know the node."""
    found = get(f"/resource_providers?in_tree={node}")["resource_providers"]
    return _tree(get, node, {one["uuid"]: one["name"] for one in found}, {})


def _tree(get: Get, node: str, names: dict[str, str], summaries: Json) -> Tree:
    tree = Tree()
    for uuid, name in sorted(names.items(), key=lambda item: item[1]):
        summary = summaries.get(uuid) or _summary(get, uuid)
        resources = summary["resources"]
        tree.traits[uuid] = frozenset(summary["traits"])
        for resource, usage in resources.items():
            tree.capacity.add(uuid, resource, usage["capacity"])
        if drives.RESOURCE_CLASS in resources:
            tree.drives.append(Drive(uuid, drives.drive_id(names[node], name) or name))
            tree.sizes[uuid] = tree.capacity.legs[uuid]
            if not drives.is_open(summary["traits"]):
                tree.capacity.legs[uuid] = 0
        if uuid in summaries and not any(use["used"] for use in resources.values()):
            continue
        held = get(f"/resource_providers/{uuid}/allocations")["allocations"]
        for consumer, allocation in held.items():
            claim = tree.claims.setdefault(consumer, Claim())
            for resource, amount in allocation["resources"].items():
                claim.add(uuid, resource, amount)
    return tree


def _summary(get: Get, provider: str) -> Json:
    """Work out capacities as Placement does for the providers of a candidate."""
    path = f"/resource_providers/{provider}"
    return {
        "traits": get(f"{path}/traits")["traits"],
        "resources": {
            name: {
                "capacity": int((i["total"] - i["reserved"]) * i["allocation_ratio"])
            }
            for name, i in get(f"{path}/inventories")["inventories"].items()
        },
    }

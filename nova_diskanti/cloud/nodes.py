"""Compute nodes and the claims on them, as the model's hosts and instances.

A node's ``state`` is Nova's HostState, or anything with the fields that are read.
"""

from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from nova_diskanti.cloud import aggregates, disks, providers
from nova_diskanti.cloud.trees import Claim, Tree
from nova_diskanti.model import Flavor, Host, Instance
from nova_diskanti.model.placeholder_drive import PLACEHOLDER_DRIVE_GB

UNCLAIMED = "Placement holds no claim for it on its host"
MISMATCHED = "its claims on drives do not match its disks"


class Footprint(NamedTuple):
    """An instance's size, its drives, and what is wrong with its claim."""

    flavor: Flavor
    drives: tuple[int, ...]
    fault: str | None = None


def names(states: Collection[Any]) -> dict[str, str]:
    """Name each node, by UUID: after its host, unless that has several."""
    nodes = Counter(state.host for state in states)
    named = {s.uuid: s.host if nodes[s.host] == 1 else s.nodename for s in states}
    uses = Counter(named.values())
    return {uuid: name if uses[name] == 1 else uuid for uuid, name in named.items()}


def footprint(
    instance: Any, layout: disks.Layout, tree: Tree, claimed_elsewhere: bool
) -> Footprint:
    """Disks that Placement has on no drive get further drives, after the real ones."""
    claim = tree.claims.get(instance.uuid)
    if claim is None:
        # In a move, what it uses here is held in the name of the migration.
        amounts = {"VCPU": instance.vcpus, "MEMORY_MB": instance.memory_mb}
        flavor = providers.as_flavor({} if claimed_elsewhere else amounts, ())
        return Footprint(flavor, (), UNCLAIMED)

    index = {drive.uuid: k for k, drive in enumerate(tree.drives)}
    layout = layout.as_claimed(claim.legs)
    flavor = providers.as_flavor(claim.amounts, layout.sizes)
    if not claim.legs:
        first = len(tree.drives)
        return Footprint(flavor, tuple(range(first, first + len(layout.sizes))))
    try:
        where = layout.assign(claim.legs)
    except disks.InvalidLayout:
        flavor = providers.as_flavor(claim.amounts, tuple(claim.legs.values()))
        return Footprint(flavor, tuple(index[uuid] for uuid in claim.legs), MISMATCHED)
    return Footprint(flavor, tuple(index[where[b.disks[0]]] for b in layout.bundles))


def host(
    name: str,
    state: Any,
    tree: Tree,
    listed: Collection[Instance],
    *,
    enabled: bool,
    unread: bool,
) -> Host:
    """Return a node, less what Placement holds on it for anything not ``listed``."""
    left = Claim(tree.capacity.amounts.copy(), tree.capacity.legs.copy())
    strangers = tree.claims.keys() - {instance.name for instance in listed}
    for consumer in strangers:
        left.amounts.subtract(tree.claims[consumer].amounts)
        left.legs.subtract(tree.claims[consumer].legs)
    amounts = {resource: max(0, n) for resource, n in sorted(left.amounts.items())}
    sizes = [max(0, left.legs[drive.uuid]) for drive in tree.drives]
    sizes = sizes or [PLACEHOLDER_DRIVE_GB]
    last = max((drive for instance in listed for drive in instance.disks), default=0)
    sizes += [0] * (last + 1 - len(sizes))

    cost, per_vcpu = aggregates.terms(state.aggregates).costs(state, len(tree.drives))
    return Host(
        name,
        amounts.pop("VCPU", 0),
        amounts.pop("MEMORY_MB", 0),
        tuple(sizes),
        amounts,
        cost=cost,
        cost_per_vcpu=per_vcpu,
        enabled=enabled,
        occupied=unread or bool(strangers),
    )

"""Whether a host takes a flavor, however full it is."""

import enum
from collections.abc import Hashable, Mapping
from typing import Any

import os_resource_classes as orc

from nova_diskanti.collector import flavor_resources
from nova_diskanti.collector.records import Node, NovaFlavor

_AGGREGATE_SCOPE = "aggregate_instance_extra_specs:"


class Refusal(enum.Enum):
    TOO_LARGE = enum.auto()
    NO_DRIVES = enum.auto()
    NOT_LISTED = enum.auto()


def refusal(
    node: Node,
    flavor: Any,
    *,
    needs_drives: bool,
    has_drives: bool,
    amounts: Mapping[str, int] | None = None,
) -> Refusal | None:
    """Return the first of our rules by which a node does not take a flavor.

    Give ``amounts`` unless Placement was asked for them and so has checked the size.
    """
    if amounts and too_large(node, amounts):
        return Refusal.TOO_LARGE
    if needs_drives and not has_drives:
        return Refusal.NO_DRIVES
    if not node.settings.permits(flavor):
        return Refusal.NOT_LISTED
    return None


def too_large(node: Node, amounts: Mapping[str, int]) -> set[str]:
    """Return the resources of which one server would need more than its host has.

    Overcommit never allows that. Nova's count of vCPUs leaves out dedicated CPUs, and
    a count of 0 says nothing.
    """
    real = {orc.VCPU: node.vcpus_total, orc.MEMORY_MB: node.total_usable_ram_mb}
    return {name for name in real if 0 < real[name] < amounts.get(name, 0)}


def passes_extra_specs(
    node: Node, flavor: NovaFlavor, amounts: Mapping[str, int]
) -> bool:
    """Do for the REST source what Placement and Nova's filters do for the other."""
    traits = node.tree.traits
    for trait, value in flavor_resources.scoped(flavor, "trait"):
        if value == "required" and not any(trait in own for own in traits.values()):
            return False
        if value == "forbidden" and trait in traits.get(node.uuid, ()):
            return False
    for key, value in flavor.specs:
        # A value of several words has an operator, which is left to Nova.
        if key.startswith(_AGGREGATE_SCOPE) and len(value.split()) == 1:
            wanted = key.removeprefix(_AGGREGATE_SCOPE), value.strip()
            if wanted not in _metadata(node):
                return False
    # A server that is on Nova's fallback to VCPU would need PCPU here.
    on_fallback = flavor_resources.is_dedicated(flavor) and orc.PCPU not in amounts
    return not (on_fallback and orc.PCPU in node.tree.capacity.amounts)


def key(node: Node) -> Hashable:
    """Return all that the rules here read of a node, but for whether it has drives."""
    traits = node.tree.traits
    return (
        node.vcpus_total,
        node.total_usable_ram_mb,
        node.settings.flavors,
        _metadata(node),
        frozenset().union(*traits.values()),
        traits.get(node.uuid),
        orc.PCPU in node.tree.capacity.amounts,
    )


def _metadata(node: Node) -> frozenset[tuple[str, str]]:
    return frozenset(
        (key, value.strip())
        for aggregate in node.aggregates
        for key, values in aggregate.metadata.items()
        for value in str(values).split(",")
    )

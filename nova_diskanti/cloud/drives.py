"""How drives appear in Placement. Compute reports them so; the scheduler reads it.

Each drive is a child provider of its compute node, with an inventory of
``RESOURCE_CLASS``. The compute node keeps ``DISK_GB``, so an instance's disks are
counted twice: in total on the node, and as one allocation on each drive they use.
"""

from collections.abc import Collection, Mapping
from typing import Any

RESOURCE_CLASS = "CUSTOM_DISKANTI_GB"

#: Set by the compute service on a drive that is missing or read-only.
UNAVAILABLE_TRAIT = "CUSTOM_DISKANTI_UNAVAILABLE"
#: Set by an operator on a drive that is to be emptied.
DRAINING_TRAIT = "CUSTOM_DISKANTI_DRAINING"
#: A drive with any of these keeps its disks and takes no new one.
CLOSED_TRAITS = frozenset({UNAVAILABLE_TRAIT, DRAINING_TRAIT})
#: Set by a consolidation pass on a compute node that it is moving instances off.
EMPTYING_TRAIT = "CUSTOM_DISKANTI_EMPTYING"

_NAME_INFIX = "_DISKANTI_"
_MAPPING_PREFIX = "diskanti:"


def provider_name(node: str, drive_id: str) -> str:
    """Name a drive's provider. ``drive_id`` must outlive device names and order."""
    return f"{node}{_NAME_INFIX}{drive_id}"


def drive_id(node: str, name: str) -> str | None:
    """Undo provider_name(); None if that provider is not a drive of the node."""
    prefix = provider_name(node, "")
    return name.removeprefix(prefix) if name.startswith(prefix) else None


def is_open(traits: Collection[str]) -> bool:
    """Say whether a drive with these traits takes new disks."""
    return CLOSED_TRAITS.isdisjoint(traits)


def mapping_key(disk: str) -> str:
    """Return the key of a disk (``disk``, ``disk.eph0``, ...) in ``mappings``.

    Its value is a list of one: the UUID of the drive's provider.
    """
    return _MAPPING_PREFIX + disk


def gb_by_drive(allocations: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    """Return the GB that a consumer's allocations hold, by drive provider."""
    return {
        provider: allocation["resources"][RESOURCE_CLASS]
        for provider, allocation in allocations.items()
        if RESOURCE_CLASS in allocation["resources"]
    }


def with_gb_by_drive(
    allocations: Mapping[str, Any], old: Collection[str], new: Mapping[str, int]
) -> dict[str, Any]:
    """Return the allocations with the ``new`` drives in place of the ``old``."""
    kept = {uuid: held for uuid, held in allocations.items() if uuid not in old}
    return kept | {uuid: {"resources": {RESOURCE_CLASS: new[uuid]}} for uuid in new}

"""This host's drives as providers in Placement."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import os_resource_classes as orc
from oslo_utils import units

from nova_diskanti.cloud import backends
from nova_diskanti.cloud import drives as records
from nova_diskanti.compute.drives import Drive


def provider_uuid(node_uuid: str, drive_id: str) -> str:
    """Derive a drive's provider, so that reading an allocation needs no look-up."""
    return str(uuid.uuid5(uuid.UUID(node_uuid), drive_id))


def report(
    provider_tree: Any,
    nodename: str,
    drives: Sequence[Drive],
    reserved_gb: int,
    ratio: float,
    images_type: str,
    in_use: Callable[[str], bool],
) -> None:
    """Bring a tree that has Nova's own inventory up to date with the drives.

    A drive with a problem keeps its provider and its last size, since it may have
    allocations, and gets the unavailable trait. The provider is removed only once
    the drive is retired, has that trait, and ``in_use`` is false for its UUID.
    """
    node, trait = provider_tree.data(nodename), backends.TRAITS[images_type]
    total_gb = 0
    for drive in drives:
        provider = provider_uuid(node.uuid, drive.id)
        if not provider_tree.exists(provider):
            if drive.problem:
                continue
            name = records.provider_name(nodename, drive.id)
            provider_tree.new_child(name, nodename, uuid=provider)
        known = provider_tree.data(provider)
        inventory = known.inventory.get(records.RESOURCE_CLASS, {})
        if not drive.problem:
            provider_tree.remove_traits(provider, records.UNAVAILABLE_TRAIT)
            inventory = _inventory(drive, inventory, reserved_gb, ratio)
            provider_tree.update_inventory(
                provider, {records.RESOURCE_CLASS: inventory}
            )
        elif records.UNAVAILABLE_TRAIT not in known.traits:
            provider_tree.add_traits(provider, records.UNAVAILABLE_TRAIT)
        elif drive.retired and not in_use(provider):
            provider_tree.remove(provider)
            continue
        # The images_type trait is on the drives, so that it is removed with them.
        provider_tree.remove_traits(provider, *{*backends.TRAITS.values()} - {trait})
        provider_tree.add_traits(provider, trait)
        total_gb += inventory.get("total", 0)

    # DISK_GB counts the disks on a missing drive too, so it must count that drive.
    if total_gb:
        disk = node.inventory[orc.DISK_GB]
        disk["allocation_ratio"] = max(disk["allocation_ratio"], ratio)
        disk["total"] = total_gb
        disk["max_unit"] = int(total_gb * max(1, ratio))
        disk["reserved"] = min(disk["reserved"], total_gb)
        provider_tree.update_inventory(nodename, node.inventory)


def local_gb_info(drives: Sequence[Drive]) -> dict[str, float]:
    """Return the sums that Nova shows for a hypervisor's disk, in GB."""
    usable = [drive for drive in drives if not drive.problem]
    # Placement refuses an inventory total of 0, and Nova makes one from this.
    total = max(1, sum(drive.total_gb for drive in usable))
    free = min(total, sum(drive.free_bytes for drive in usable) // units.Gi)
    return {"total": total, "free": free, "used": total - free}


def _inventory(
    drive: Drive, before: dict[str, Any], reserved_gb: int, ratio: float
) -> dict[str, Any]:
    # Operators raise ``reserved`` by hand to drain a drive.
    reserved = max(reserved_gb, before.get("reserved", 0))
    return {
        "total": drive.total_gb,
        "reserved": min(reserved, drive.total_gb),
        "min_unit": 1,
        "max_unit": int(drive.total_gb * max(1, ratio)),
        "step_size": 1,
        "allocation_ratio": ratio,
    }

"""This host's drives as providers in Placement."""

import uuid
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import os_resource_classes as orc
from oslo_log import log as logging
from oslo_utils import units

from nova_diskanti.cloud import backends
from nova_diskanti.cloud import drives as records
from nova_diskanti.cloud.api import Get
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.compute.drives import Drive

LOG = logging.getLogger(__name__)

_ONE = {
    "total": 1,
    "reserved": 0,
    "min_unit": 1,
    "max_unit": 1,
    "step_size": 1,
    "allocation_ratio": 1.0,
}


class Usage(NamedTuple):
    """What is allocated on a drive."""

    gb: int = 0
    dedicated: bool = False


def read_usage(get: Get, provider: str) -> Usage:
    used = get(f"/resource_providers/{provider}/usages")["usages"]
    gb, dedicated = used.get(records.RESOURCE_CLASS), used.get(records.DEDICATED_CLASS)
    return Usage(gb or 0, bool(dedicated))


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
    usage_of: Callable[[str], Usage | None],
) -> None:
    """Bring a tree that has Nova's own inventory up to date with the drives.

    A drive with a problem keeps its provider and its last size, since it may have
    allocations, and gets the unavailable trait. The provider is removed only once
    the drive is retired, has that trait, and is not in use. ``usage_of`` takes a
    provider's UUID; where it cannot tell, the inventory stays as it is.
    """
    node = provider_tree.data(nodename)
    total_gb = 0
    for drive in drives:
        provider = provider_uuid(node.uuid, drive.id)
        if not provider_tree.exists(provider):
            if drive.problem:
                continue
            name = records.provider_name(nodename, drive.id)
            provider_tree.new_child(name, nodename, uuid=provider)
        known, reason = provider_tree.data(provider), drive.reason
        inventory = known.inventory.get(records.RESOURCE_CLASS, {})
        closed = records.UNAVAILABLE_TRAIT in known.traits
        if not drive.problem:
            usage = usage_of(provider) if inventory else Usage()
            if usage is not None:
                inventory = _inventory(drive, inventory, usage, reserved_gb, ratio)
                if _is_short(drive, inventory, usage):
                    reason = Reason.FULL
            elif records.reason(known.traits) is Reason.FULL:
                reason = Reason.FULL
            both = {records.RESOURCE_CLASS: inventory, records.DEDICATED_CLASS: _ONE}
            provider_tree.update_inventory(provider, both)
        elif drive.retired and closed and usage_of(provider) == Usage():
            provider_tree.remove(provider)
            continue
        _log_change(drive, closed, records.reason(known.traits), reason)
        traits = _traits(drive, reason, known.traits, images_type)
        provider_tree.update_traits(provider, traits)
        total_gb += max(drive.total_gb, inventory.get("total", 0))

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
    drive: Drive, before: dict[str, Any], usage: Usage, reserved_gb: int, ratio: float
) -> dict[str, Any]:
    """Offer what other files have left, and never less than is allocated.

    They lower ``total``, because ``reserved`` is the operator's. Placement refuses to
    rewrite an allocation that is over capacity or ``max_unit``, which a move must do.
    """
    size, by_hand = drive.total_gb, before.get("reserved", 0)
    reserved = max(reserved_gb, by_hand)
    max_unit = int(size * max(1, ratio))
    if by_hand > reserved_gb and by_hand >= before["total"]:
        total = by_hand  # The operator has reserved it all, to drain it.
    elif usage.dedicated:
        # Its capacity stays what its one allocation holds, whatever else changes.
        ratio, max_unit = before["allocation_ratio"], max(max_unit, usage.gb)
        total = reserved + _gb_for(usage.gb, ratio)
    else:
        # Above ``reserved``, or the next report would take it for the first case.
        least = reserved + max(1, _gb_for(usage.gb, ratio))
        total = max(drive.usable_gb, min(size, least))
    return _ONE | {
        "total": total,
        "reserved": min(reserved, total),
        "max_unit": max_unit,
        "allocation_ratio": ratio,
    }


def _gb_for(allocated: int, ratio: float) -> int:
    """Return the fewest GB whose capacity, as Placement rounds it, is that much."""
    gb = int(allocated / ratio)
    return gb if int(gb * ratio) >= allocated else gb + 1


def _is_short(drive: Drive, inventory: dict[str, Any], usage: Usage) -> bool:
    """Say whether other files have taken all that was on offer, or allocated space."""
    usable = drive.usable_gb
    if usable == drive.total_gb or usage.dedicated:
        return False
    if usable <= inventory["reserved"] < inventory["total"]:
        return True
    return usable < _gb_for(usage.gb, inventory["allocation_ratio"])


def _traits(
    drive: Drive, reason: Reason | None, before: Set[str], images_type: str
) -> set[str]:
    """Replace the traits that the host reports, and keep an operator's own."""
    traits = {trait for trait in before if not records.is_reported(trait)}
    # The images_type trait is on the drives, so that it is removed with them.
    traits = traits - {*backends.TRAITS.values()} | {backends.TRAITS[images_type]}
    traits |= records.location_traits(str(drive.mount), drive.device)
    if drive.drive_class:
        traits.add(records.class_trait(drive.drive_class))
    if reason:
        traits |= {records.UNAVAILABLE_TRAIT, reason.trait}
    return traits


def _log_change(
    drive: Drive, closed: bool, before: Reason | None, now: Reason | None
) -> None:
    if now is Reason.FULL and before is not Reason.FULL:
        LOG.warning(
            "Drive %s is full, and takes no new disks: it has %d of %d GB free, and "
            "%d GB are taken by files that are no server's disks. Delete files there, "
            "or move disks off it.",
            drive.mount,
            drive.free_bytes // units.Gi,
            drive.total_gb,
            drive.total_gb - drive.usable_gb,
        )
    elif closed and not now:
        LOG.info("Drive %s takes new disks again.", drive.mount)

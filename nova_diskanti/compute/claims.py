"""An instance's allocations: which drive they give each disk, and changing them."""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from keystoneauth1 import exceptions as keystone_exceptions
from nova import exception
from nova.compute import utils as compute_utils
from oslo_log import log as logging

from nova_diskanti.cloud import disks, drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Full, Placement, Stale
from nova_diskanti.collector.records import Tree
from nova_diskanti.collector.trees import read_tree
from nova_diskanti.compute.errors import DiskMissing, DriveError
from nova_diskanti.model.spread import on_emptiest

LOG = logging.getLogger(__name__)

_ATTEMPTS = 5


def layout(context: Any, instance: Any, flavor: Any) -> disks.Layout:
    bdms = instance.get_bdms()
    is_bfv = compute_utils.is_volume_backed_instance(context, instance, bdms)
    return disks.layout(flavor, bdms, is_bfv=is_bfv, image=instance.image_meta)


def assign(
    wanted: disks.Layout,
    allocations: Mapping[str, Any],
    drive_ids: Mapping[str, str],
    present: Collection[str] = (),
) -> dict[str, str]:
    """Return each disk's drive id; nothing if no drive of that host is claimed.

    ``drive_ids`` has one host's drives by provider, as an evacuation has allocations on
    two hosts. ``present`` names the disks that a migrating instance has.
    """
    on_any_host = drives.gb_by_drive(allocations)
    drive_gb = {p: gb for p, gb in on_any_host.items() if p in drive_ids}
    if not drive_gb:
        return {}
    found = {disk: drive_ids[p] for disk, p in wanted.assign(drive_gb).items()}
    has, claimed = _ephemeral(present), _ephemeral(found)
    if not has or has == claimed:
        return found
    # Stock Nova built it, and ignored diskanti:ephemeral_disks.
    if len(drive_gb) > 1:
        raise disks.InvalidLayout(
            f"the server has {len(has)} ephemeral disks where its flavor asks for "
            f"{len(claimed)}; resize it to a flavor with diskanti:ephemeral_disks="
            f"{len(has)}"
        )
    return dict.fromkeys(sorted(found.keys() - claimed | has), drive_ids[min(drive_gb)])


def require_sent(
    context: Any, instance: Any, flavor: Any, sent: Collection[str]
) -> None:
    """Raise DiskMissing if the source omits a disk, which Nova would recreate blank.

    ``flavor`` is the one that the instance has on the source.
    """
    bundles = layout(context, instance, flavor).bundles
    has = {disk for bundle in bundles for disk in bundle.disks}
    unsent = has & {disks.ROOT} - set(sent)
    if not _ephemeral(sent):
        unsent |= _ephemeral(has)
    if unsent:
        raise DiskMissing(
            "The disks are still on the source host, whose [libvirt] images_type may "
            "be rbd or lvm. Migrate the server only to a host with the same "
            f"images_type. The source sends no file for {', '.join(sorted(unsent))}."
        )


def claim(
    uuid: str, node: str, wanted: disks.Layout, present: Collection[str]
) -> dict[str, Any]:
    """Claim the emptiest drives, unless some are claimed. Return the allocations."""
    placement = Placement()
    for _ in range(_ATTEMPTS):
        tree = read_tree(placement.get, node)
        consumer = placement.consumer(uuid)
        held, ids = consumer["allocations"], dict(tree.drives)
        if node not in held:
            raise DriveError(
                "The server has no allocation on this host, so no drive can be claimed "
                "for it. Run nova-diskanti audit --heal, then try again."
            )
        if ids.keys() & held.keys():
            return dict(held)
        held = drives.with_gb_by_drive(held, ids, _emptiest(tree, wanted))
        assign(wanted, held, ids, present)  # Raises on a bad layout.
        # Another guest's start, or the scheduler, may have claimed since the read.
        with contextlib.suppress(Full, Stale):
            placement.rewrite({uuid: consumer | {"allocations": held}})
            return held
    raise ApiError(f"Placement refused the claim for drives {_ATTEMPTS} times")


def release(uuid: str, providers: Collection[str]) -> None:
    """Delete an instance's allocations on these drives."""
    placement = Placement()
    consumer = placement.consumer(uuid)
    held = drives.with_gb_by_drive(consumer["allocations"], providers, {})
    if held != consumer["allocations"]:
        placement.rewrite({uuid: consumer | {"allocations": held}})


def fail_migration(client: Any, context: Any, instance: Any, migration: Any) -> None:
    """Fail a migration, and give the instance back its allocations on the source.

    Nova restarts the guest there, but leaves its allocations on the destination.
    """
    try:
        client.move_allocations(context, migration.uuid, instance.uuid)
    except (exception.NovaException, keystone_exceptions.ClientException):
        # Not raised: the caller must still restore the guest's disks.
        LOG.exception(
            "Cannot move the server's allocations back to this host after migration "
            "%s failed. Run nova-diskanti audit --heal.",
            migration.uuid,
            instance=instance,
        )
    migration.status = "error"
    migration.save()


def _emptiest(tree: Tree, wanted: disks.Layout) -> dict[str, int]:
    free_gb = tree.capacity.gb_by_drive.copy()
    for held in tree.allocations.values():
        free_gb.subtract(held.gb_by_drive)
    providers, free = list(free_gb), list(free_gb.values())
    if (chosen := on_emptiest(wanted.sizes, free)) is None:
        raise DriveError(
            "The drives have too little free capacity. Migrate this server or others "
            f"off the host. It needs drives for {sorted(wanted.sizes)} GB, and this "
            f"host's have {sorted(free)} GB free."
        )
    return {providers[k]: gb for k, gb in zip(chosen, wanted.sizes, strict=True)}


def _ephemeral(names: Iterable[str]) -> set[str]:
    return {name for name in names if name.startswith(("disk.eph", "disk.local"))}

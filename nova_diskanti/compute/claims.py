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
from nova_diskanti.collector.problem import free_drives
from nova_diskanti.collector.records import Tree
from nova_diskanti.collector.trees import read_tree
from nova_diskanti.compute.errors import DiskMissing, DriveError
from nova_diskanti.model import spread

LOG = logging.getLogger(__name__)

_ATTEMPTS = 5


def layout(
    context: Any, instance: Any, flavor: Any, resized_from: Any = None
) -> disks.Layout:
    bdms = instance.get_bdms()
    is_bfv = compute_utils.is_volume_backed_instance(context, instance, bdms)
    image = instance.image_meta
    return disks.layout(
        flavor, bdms, is_bfv=is_bfv, current_flavor=resized_from, image=image
    )


def assign(
    wanted: disks.Layout,
    allocations: Mapping[str, Any],
    drive_ids: Mapping[str, str],
    present: Collection[str] = (),
    classes: Mapping[str, str | None] | None = None,
) -> dict[str, str]:
    """Return each disk's drive id; nothing if no drive of that host is claimed.

    ``drive_ids`` has one host's drives by provider, as an evacuation has allocations on
    two hosts. ``classes`` is by provider too. ``present`` names the disks that a
    migrating instance has.
    """
    on_any_host = drives.gb_by_drive(allocations)
    drive_gb = {p: gb for p, gb in on_any_host.items() if p in drive_ids}
    if not drive_gb:
        return {}
    dedicated = drives.dedicated(allocations) & drive_gb.keys()
    providers = wanted.assign(drive_gb, dedicated, classes)
    found = {disk: drive_ids[provider] for disk, provider in providers.items()}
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


def require_kinds(
    wanted: disks.Layout,
    allocations: Mapping[str, Any],
    drive_ids: Mapping[str, str],
    assigned: Mapping[str, str],
    classes: Mapping[str, str | None],
) -> None:
    """Raise unless each disk's drive has its class, and is dedicated if it must be.

    For new allocations only, given what assign() made of them. An older scheduler
    reads neither from the flavor.
    """
    providers = {drive_id: provider for provider, drive_id in drive_ids.items()}
    dedicated = drives.dedicated(allocations)
    for bundle in wanted.bundles:
        if (disk := bundle.disks[0]) not in assigned:
            continue
        provider = providers[assigned[disk]]
        if bundle.drive_class not in (None, found := classes.get(provider)):
            lack = f"class {bundle.drive_class}, and its drive is {found or 'of none'}"
        elif bundle.dedicated and provider not in dedicated:
            lack = "a dedicated drive, and was allocated a part of one"
        else:
            continue
        raise DriveError(
            f"{disk} needs {lack}. Try again, after checking that every scheduler has "
            "this host's version of nova-diskanti."
        )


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
    """Claim fitting drives, unless some are claimed. Return the allocations."""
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
        held = drives.with_gb_by_drive(held, ids, *_choose(tree, wanted))
        assign(wanted, held, ids, present, tree.classes)  # Raises on a bad layout.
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


def _choose(tree: Tree, wanted: disks.Layout) -> tuple[dict[str, int], set[str]]:
    """Return the GB to claim by provider, and the providers to have whole."""
    free = free_drives(tree, tree.allocations)
    if (chosen := spread.choose_drives(wanted.needs, [*free.values()])) is None:
        needs = (_size(d.gb, d.drive_class, d.dedicated) for d in wanted.needs)
        has = (_size(d.free_gb, d.drive_class, d.dedicated) for d in free.values())
        raise DriveError(
            "The drives have too little free capacity. Migrate this server or others "
            f"off the host. It needs drives for {', '.join(needs)}, and this host's "
            f"have {', '.join(has)} free."
        )
    pairs = {[*free][k]: disk for k, disk in zip(chosen, wanted.needs, strict=True)}
    whole = {provider for provider, disk in pairs.items() if disk.dedicated}
    gb = {p: tree.size_gb[p] if p in whole else disk.gb for p, disk in pairs.items()}
    return gb, whole


def _size(gb: int, drive_class: str | None, dedicated: bool) -> str:
    return " ".join(filter(None, (f"{gb} GB", drive_class, "dedicated" * dedicated)))


def _ephemeral(names: Iterable[str]) -> set[str]:
    return {name for name in names if name.startswith(("disk.eph", "disk.local"))}

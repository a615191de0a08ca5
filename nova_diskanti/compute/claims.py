"""Which drive each disk belongs on, according to the instance's allocations."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from keystoneauth1 import exceptions as keystone_exceptions
from nova import exception
from nova.compute import utils as compute_utils
from oslo_log import log as logging

from nova_diskanti.cloud import disks, drives
from nova_diskanti.compute.errors import DiskMissing

LOG = logging.getLogger(__name__)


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
    drive_gb = {
        p: gb for p, gb in drives.gb_by_drive(allocations).items() if p in drive_ids
    }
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
    has = {
        disk for one in layout(context, instance, flavor).bundles for disk in one.disks
    }
    unsent = has & {disks.ROOT} - set(sent)
    if not _ephemeral(sent):
        unsent |= _ephemeral(has)
    if unsent:
        raise DiskMissing(
            "The disks are still on the source host, whose [libvirt] images_type may "
            "be rbd or lvm. Migrate the server only to a host with the same "
            f"images_type. The source sends no file for {', '.join(sorted(unsent))}."
        )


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


def _ephemeral(names: Iterable[str]) -> set[str]:
    return {name for name in names if name.startswith(("disk.eph", "disk.local"))}

"""Which drive each disk belongs on, from what the scheduler claimed."""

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

    ``drive_ids`` has one host's drives by provider, as an evacuation's claim holds
    two hosts. ``present`` names the disks that a moving instance has.
    """
    legs = {p: gb for p, gb in drives.legs(allocations).items() if p in drive_ids}
    if not legs:
        return {}
    found = {disk: drive_ids[p] for disk, p in wanted.assign(legs).items()}
    has, claimed = _ephemeral(present), _ephemeral(found)
    if not has or has == claimed:
        return found
    # Stock Nova built it, and paid no heed to diskanti:ephemeral_disks.
    if len(legs) > 1:
        raise disks.InvalidLayout(
            f"the instance has {len(has)} ephemeral disks where its flavor asks for "
            f"{len(claimed)}; resize it to a flavor with diskanti:ephemeral_disks="
            f"{len(has)}"
        )
    return dict.fromkeys(sorted(found.keys() - claimed | has), drive_ids[min(legs)])


def require_sent(
    context: Any, instance: Any, flavor: Any, sent: Collection[str]
) -> None:
    """Raise DiskMissing if a move's source leaves out a disk that Nova would remake.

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
            f"The source host sends no file for {', '.join(sorted(unsent))}, as "
            "happens when its [libvirt] images_type is rbd or lvm. The data is still "
            "there; move the server only to a host with that same images_type."
        )


def restore(client: Any, context: Any, instance: Any, migration: Any) -> None:
    """Fail an interrupted move, and give the instance back its claim on the source.

    Nova restarts the guest there, but leaves it holding the destination's drives.
    """
    try:
        client.move_allocations(context, migration.uuid, instance.uuid)
    except (exception.NovaException, keystone_exceptions.ClientException):
        # The guest's disks must come back even so.
        LOG.exception("Cannot restore the claim on this host.", instance=instance)
    migration.status = "error"
    migration.save()


def _ephemeral(names: Iterable[str]) -> set[str]:
    return {name for name in names if name.startswith(("disk.eph", "disk.local"))}

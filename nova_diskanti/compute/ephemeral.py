"""``diskanti:ephemeral_disks``, carried out by rewriting block device mappings.

With a mapping for each disk in Nova's database, the instance is like one whose user
divided the space. Every later operation then sees the same disks and device names,
on any host, with this driver or without.
"""

from typing import Any

from nova import block_device, objects
from nova.virt import block_device as driver_block_device

from nova_diskanti.cloud import disks


def mappings(bdms: Any) -> list[Any]:
    return [bdm for bdm in bdms if block_device.new_format_is_ephemeral(bdm)]


def split(context: Any, instance: Any, present: list[Any]) -> list[Any]:
    """Return the ephemeral mappings that the flavor asks for, saving any new ones.

    Only for an instance whose ephemeral disks are about to be made.
    """
    sizes = list(disks.ephemeral_disks(instance.flavor, present).values())
    if len(sizes) <= max(len(present), 1):
        return present
    like = ("guest_format", "disk_bus", "device_type")
    shared = {key: bdm.get(key, None) for bdm in present for key in like}
    added = [
        objects.BlockDeviceMapping(
            context,
            instance_uuid=instance.uuid,
            **{**block_device.create_blank_bdm(size), **shared},
        )
        for size in sizes[len(present) :]
    ]
    for bdm in added:
        bdm.create()
    for bdm in present:
        bdm.volume_size = sizes[0]
        bdm.save()
    return present + added


def refresh(context: Any, instance: Any, block_device_info: dict[str, Any]) -> None:
    """Call split(), and update the ``block_device_info`` that was read before it."""
    wanted = split(context, instance, mappings(instance.get_bdms()))
    if len(wanted) > len(block_device_info.get("ephemerals") or ()):
        block_device_info["ephemerals"] = driver_block_device.convert_ephemerals(wanted)


def save_names(block_device_info: dict[str, Any]) -> None:
    """Record the device names that new disks got, so that no volume takes them."""
    for disk in block_device_info.get("ephemerals") or ():
        disk.save()


def undo_resize(instance: Any) -> None:
    """Delete the mappings that a resize added, if the old ephemeral_gb is 0."""
    if instance.old_flavor and not instance.old_flavor.ephemeral_gb:
        for bdm in mappings(instance.get_bdms()):
            bdm.destroy()

"""The part of the driver that gives a stopped server new disks beside its others.

Nova's ``_create_image`` makes all that are absent, at the paths that the guest uses.
These are the same calls for a single disk, at a path that nothing uses yet.
"""

import contextlib
import functools
import json
import os
from pathlib import Path
from typing import Any

import nova.privsep.fs
from nova import exception
from nova.virt import driver as virt_driver
from nova.virt.libvirt import blockinfo, imagecache
from nova.virt.libvirt import utils as libvirt_utils
from oslo_utils import units

from nova_diskanti.cloud import disks
from nova_diskanti.compute import images
from nova_diskanti.compute.drive_moves import DriveMoveDriver
from nova_diskanti.compute.errors import HostError
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.host import CONF


class NewDiskDriver(DriveMoveDriver):
    def _require_image(self, context: Any, instance: Any, image: str) -> None:
        """Raise unless a root can be made from an image: from the cache, or Glance."""
        if not (own := image == instance.image_ref) or not os.path.exists(
            Path(self.image_cache_manager.cache_dir, imagecache.get_cache_fname(image))
        ):
            try:
                status = self._image_api.get(context, image)["status"]
            except exception.ImageNotFound:
                status = "deleted" if own else "unknown"
            if status != "active":
                raise HostError(
                    f"Image {image} is {status}, so the root disk cannot be made. "
                    f"Name another with --server {instance.uuid} --image UUID."
                )

    def _make_root(self, context: Any, instance: Any, link: Path, image: str) -> None:
        """Make the file that a link named ``disk`` points to."""
        root = self.image_backend.by_name(instance, str(link))
        self._try_fetch_image_cache(
            root,
            libvirt_utils.fetch_image,
            context,
            imagecache.get_cache_fname(image),
            image,
            instance,
            instance.flavor.root_gb * units.Gi or None,
        )
        recorded = self._recorded_format(instance.uuid) or root.driver_format
        # A migration would give it the server's own image as its backing file.
        is_backed = root.driver_format == "qcow2" and image != instance.image_ref
        if is_backed or recorded != root.driver_format:
            file = link.readlink()
            images.convert(file, file, recorded, root.driver_format)

    def _make_blank(
        self, context: Any, instance: Any, link: Path, block_device_info: Any
    ) -> None:
        """Make the file that the link of a swap or ephemeral disk points to."""
        disk = self.image_backend.by_name(instance, str(link))
        cache = functools.partial(disk.cache, context=context, safe=True)
        if link.name == disks.SWAP:
            swap = virt_driver.block_device_info_get_swap(block_device_info)
            usable = virt_driver.swap_is_usable(swap)
            mb = swap["swap_size"] if usable else instance.flavor.swap
            cache(self._create_swap, f"swap_{mb}", mb * units.Mi, swap_mb=mb)
            return
        mapped = virt_driver.block_device_info_get_ephemerals(block_device_info)
        found = {blockinfo.get_eph_disk(k): (k, one) for k, one in enumerate(mapped)}
        index, mapping = found.get(link.name, (0, {}))
        gb = mapping.get("size") or instance.flavor.ephemeral_gb
        extension = nova.privsep.fs.get_file_extension_for_os_type(
            nova.privsep.fs.get_fs_type_for_os_type(instance.os_type),
            CONF.default_ephemeral_format,
        )
        cache(
            self._create_ephemeral,
            f"ephemeral_{gb}_{extension}",
            gb * units.Gi,
            ephemeral_size=gb,
            fs_label=f"ephemeral{index}",
            os_type=instance.os_type,
            specified_fs=mapping.get("guest_format"),
        )

    def _drop_saved_memory(self, instance: Any) -> None:
        """A suspended guest must not resume on a disk that it has never seen."""
        with contextlib.suppress(exception.InstanceNotFound):
            domain = self._host.get_guest(instance)._domain
            if domain.hasManagedSaveImage(0):
                domain.managedSaveRemove(0)

    def _leave_rescue(self, inst_dir: Folder) -> None:
        """Do Nova's unrescue, but for the start of the guest."""
        if xml := inst_dir.read_note("unrescue.xml"):
            self._host.write_instance_config(xml)
            for file in inst_dir.path.glob("*.rescue"):
                file.unlink()
            inst_dir.drop_note("unrescue.xml")

    def _define_guest(
        self, context: Any, instance: Any, devices: Any, info: Any
    ) -> None:
        """A failed start leaves no domain, from which a migration reads the disks."""
        xml = self._get_guest_xml(
            context,
            instance,
            instance.get_network_info(),
            devices,
            instance.image_meta,
            block_device_info=info,
        )
        self._host.write_instance_config(xml)

    def _recorded_format(self, uuid: str) -> str | None:
        """Return the format in which Nova will open a root disk."""
        inst_dir = self._folder(uuid)
        formats = json.loads(inst_dir.read_note("disk.info") or "{}")
        return formats.get(str(inst_dir.path / disks.ROOT))

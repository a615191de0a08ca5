"""The part of the driver that starts the host, reports it and runs periodic tasks."""

import contextlib
import dataclasses
import glob
import math
import os
from pathlib import Path
from typing import Any

import nova.conf
import oslo_messaging as messaging
from nova import context as nova_context
from nova import exception
from nova.virt.libvirt import driver as libvirt_driver
from oslo_log import log as logging
from oslo_utils import units

from nova_diskanti import conf
from nova_diskanti.cloud import backends, release
from nova_diskanti.compute import images, interrupted, inventory, layout, transport
from nova_diskanti.compute.background import Background
from nova_diskanti.compute.drives import Drive, Drives
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.folder import REGISTRY, Folder, folders
from nova_diskanti.compute.rebuild import SavedAllocations
from nova_diskanti.compute.sweep import Sweeper
from nova_diskanti.compute.trash import Trash
from nova_diskanti.conf.compute import OFF_DRIVES

CONF = nova.conf.CONF
conf.register_opts(CONF)
LOG = logging.getLogger(__name__)

_SUPPORTED = {
    "images_type": ("default", "qcow2", "flat", "raw"),
    "virt_type": ("kvm", "qemu"),
}


class HostDriver(libvirt_driver.LibvirtDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        release.require_tested()
        for option, values in _SUPPORTED.items():
            if CONF.libvirt[option] not in values:
                raise exception.InvalidConfiguration(
                    "diskanti.Driver keeps disks as files on drives, and cannot work "
                    f"with [libvirt] {option} = {CONF.libvirt[option]}. Use one of "
                    f"{', '.join(values)}."
                )
        super().__init__(virtapi, read_only)
        self.image_backend = images.Backend(CONF.use_cow_images)
        self._remotefs = transport.remote_filesystem()
        self._instances = Path(CONF.instances_path)
        self._drives = Drives(CONF.diskanti.drives, self._instances / REGISTRY)
        self._trash = Trash(self._instances)
        self._sweeper = Sweeper(self._instances, self._trash, self)
        self._saved_allocs = SavedAllocations(self._instances)
        self._background = Background()
        self._layout_server: Any = None
        #: Nova takes no request before its first get_available_resource().
        self._has_started = False

    def init_host(self, host: str) -> None:
        try:
            self._require_own_instances_path(host)
            self._drives.start()
        except DriveError as error:
            raise exception.InvalidConfiguration(str(error)) from error
        super().init_host(host)
        context = nova_context.get_admin_context()
        interrupted.end_all(context, self._report_client, self._instances)
        server = layout.server(host, self._endpoints())
        try:
            server.start()
        except messaging.MessagingException as error:
            LOG.error(
                "Cannot start the RPC server that reports the disk files of host %s to "
                "audits and other hosts. Check the message bus, then restart "
                "nova-compute. Cause: %s",
                host,
                error,
            )
        else:
            self._layout_server = server

    def cleanup_host(self, host: str) -> None:
        self._background.stop()
        # Not waited for: an answer can hang on a failed drive.
        if self._layout_server:
            self._layout_server.stop()
        super().cleanup_host(host)

    def update_provider_tree(
        self, provider_tree: Any, nodename: str, allocations: Any = None
    ) -> None:
        super().update_provider_tree(provider_tree, nodename, allocations=allocations)
        inventory.report(
            provider_tree,
            nodename,
            self._reported_drives(),
            CONF.diskanti.drive_reserved_gb,
            CONF.diskanti.drive_allocation_ratio,
            self._images_type,
            self._has_allocations,
        )

    def get_available_resource(self, nodename: str) -> dict[str, Any]:
        """Also sweep: this is the periodic call that holds none of Nova's locks."""
        self._has_started = True
        self._sweeper.sweep()
        self._saved_allocs.restore_all(self._node_uuid)
        self._trash.empty()
        return super().get_available_resource(nodename)

    def manage_image_cache(self, context: Any, all_instances: Any) -> None:
        """Skip this while a root disk is missing, as its image would look unused."""
        roots = glob.glob("*/disk", root_dir=self._instances)
        if missing := [r for r in roots if not os.path.exists(self._instances / r)]:
            LOG.warning(
                "Not cleaning the image cache while root disk %s is missing. Mount its "
                "drive, or delete the server.",
                missing[0],
            )
        else:
            super().manage_image_cache(context, all_instances)

    def _get_local_gb_info(self) -> dict[str, float]:
        if CONF.diskanti.move_disks_on_start == OFF_DRIVES:
            return super()._get_local_gb_info()
        return inventory.local_gb_info(self._drives.refresh())

    def _get_disk_over_committed_size_total(self) -> int:
        """Return 0 if a disk is unreadable, so that its failed drive is reported."""
        try:
            return super()._get_disk_over_committed_size_total()
        except (OSError, exception.InvalidDiskInfo) as error:
            LOG.warning(
                "Cannot read a disk, so disk_available_least is too high until it is "
                "readable. Check its drive. Cause: %s",
                error,
            )
            return 0

    def _disk_raw_to_qcow2(self, path: str) -> None:
        """Convert on the drive, and only for a back end that will read qcow2."""
        if self._images_type == backends.QCOW2:
            file = Path(path).resolve()
            images.convert(file, file, "qcow2")

    @property
    def _node_uuid(self) -> str:
        return self._host.get_node_uuid()

    @property
    def _report_client(self) -> Any:
        return self.virtapi.reportclient

    @property
    def _images_type(self) -> str:
        is_qcow2 = self.image_backend.backend() is images.Qcow2
        return backends.QCOW2 if is_qcow2 else backends.FLAT

    def _endpoints(self) -> list[Any]:
        """Return what answers on our RPC topic."""
        return [layout.Endpoint(self._instances)]

    def _folder(self, uuid: str, suffix: str = "") -> Folder:
        return Folder(self._instances, uuid, suffix)

    def _drive_ids(self) -> dict[str, str]:
        """Return the id of each drive, by provider."""
        drives = self._drives.refresh()
        return {inventory.provider_uuid(self._node_uuid, d.id): d.id for d in drives}

    def _require_own_instances_path(self, host: str) -> None:
        """Refuse a shared instances_path, whose links are valid on one host only."""
        record = self._instances / REGISTRY / "host"
        record.parent.mkdir(parents=True, exist_ok=True)
        other = record.read_text().strip() if record.exists() else ""
        if not other:
            record.write_text(f"{host}\n")
        elif other != host:
            raise DriveError(
                f"instances_path {self._instances} is in use by host {other}, and "
                f"diskanti.Driver needs one that is not shared. If {other} is an old "
                f"name of this host, delete {record}."
            )

    def _reported_drives(self) -> list[Drive]:
        drives = self._drives.refresh()
        if CONF.diskanti.move_disks_on_start != OFF_DRIVES:
            return [self._minus_instances_path(drive) for drive in drives]
        # Operators return to Nova's driver once the drives leave Placement. So go by
        # the links, as allocations can be lost.
        done = False
        with contextlib.suppress(FileNotFoundError):
            done = not any(inst_dir.files() for inst_dir in folders(self._instances))
        return [
            dataclasses.replace(drive, problem="it is being emptied", retired=done)
            for drive in drives
        ]

    def _minus_instances_path(self, drive: Drive) -> Drive:
        """Subtract the files in instances_path from the drive that holds them."""
        try:
            if drive.path.stat().st_dev != self._instances.stat().st_dev:
                return drive
        except OSError:
            return drive
        blocks = 0
        for name in glob.glob("*/*", root_dir=self._instances):
            with contextlib.suppress(FileNotFoundError):
                blocks += (self._instances / name).lstat().st_blocks
        taken = math.ceil(blocks * 512 / units.Gi)
        return dataclasses.replace(drive, total_gb=max(1, drive.total_gb - taken))

    def _has_allocations(self, provider: str) -> bool:
        found = self._report_client.get_allocations_for_resource_provider(
            nova_context.get_admin_context(), provider
        )
        return bool(found.allocations)

    def _is_running(self, instance: Any) -> bool:
        try:
            return self._host.get_guest(instance).is_active()
        except exception.InstanceNotFound:
            return False

    def _allocations(self, context: Any, instance: Any) -> dict[str, Any]:
        # Unlike get_allocations_for_consumer(), this raises when Placement fails.
        consumer = self._report_client.get_allocs_for_consumer(context, instance.uuid)
        return consumer["allocations"]

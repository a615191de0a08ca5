"""The part of the driver that starts the host, reports it and runs periodic tasks."""

import contextlib
import contextvars
import dataclasses
import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nova.conf
import oslo_messaging as messaging
from nova import context as nova_context
from nova import exception
from nova.virt.libvirt import driver as libvirt_driver
from oslo_log import log as logging

from nova_diskanti import conf
from nova_diskanti.cloud import backends, release
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.compute import (
    drive_io,
    images,
    interrupted,
    inventory,
    layout,
    space,
    transport,
)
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
#: The mount points whose disks Nova is not to read for the host's statistics.
_UNREAD = contextvars.ContextVar[frozenset[Path]]("unread", default=frozenset())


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
        self._drives = Drives(
            CONF.diskanti.drives,
            self._instances / REGISTRY,
            CONF.diskanti.drive_classes,
        )
        self._trash = Trash(self._instances)
        self._sweeper = Sweeper(self._instances, self._trash, self)
        self._saved_allocs = SavedAllocations(self._instances)
        self._background = Background()
        self._image_cleaning = drive_io.Serial[None]()
        self._disk_statistics = drive_io.Serial[int]()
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
            self._lasting_usage,
        )

    def get_available_resource(self, nodename: str) -> dict[str, Any]:
        """Also probe and sweep: this periodic call holds none of Nova's locks."""
        self._has_started = True
        self._drives.refresh()
        with drive_io.briefly():
            self._sweeper.sweep()
            self._saved_allocs.restore_all(self._node_uuid)
            self._trash.empty()
        return super().get_available_resource(nodename)

    def manage_image_cache(self, context: Any, all_instances: Any) -> None:
        """Skip this while a root disk is unreadable, as its image would look unused."""
        for folder in glob.glob("*/", root_dir=self._instances):
            root = self._instances / folder / "disk"
            with drive_io.briefly():
                if root.is_symlink() and not drive_io.is_present(root):
                    LOG.warning(
                        "Not cleaning the image cache while root disk %s is missing, "
                        "or its drive does not answer. Restore the drive, or delete "
                        "the server.",
                        root,
                    )
                    return
        clean = super().manage_image_cache
        self._image_cleaning.run(lambda: clean(context, all_instances))

    def _get_local_gb_info(self) -> dict[str, float]:
        if CONF.diskanti.move_disks_on_start == OFF_DRIVES:
            return super()._get_local_gb_info()
        return inventory.local_gb_info(self._drives.latest())

    def _get_disk_over_committed_size_total(self) -> int:
        """Return 0 if a disk is unreadable, so that its failed drive is reported."""
        read = super()._get_disk_over_committed_size_total

        def read_healthy_drives() -> int:
            drives = self._drives.latest()
            unusable = {d.mount for d in drives if d.problem and not d.retired}
            slow = {d.mount for d in drives if drive_io.is_slow(d.mount)}
            _UNREAD.set(frozenset(unusable | slow))
            return read()

        try:
            return self._disk_statistics.run(read_healthy_drives) or 0
        except (OSError, exception.InvalidDiskInfo) as error:
            LOG.warning(
                "Cannot read a disk, so disk_available_least is too high until it is "
                "readable. Check its drive. Cause: %s",
                error,
            )
            return 0

    def _get_instance_disk_info_from_config(
        self, guest_config: Any, block_device_info: Any
    ) -> list[dict[str, Any]]:
        """Leave the drives that are unusable or slow out of the host's statistics."""
        if unread := _UNREAD.get():
            guest_config.devices = [
                device
                for device in guest_config.devices
                if not (path := getattr(device, "source_path", None))
                or drive_io.mount_point(Path(path)) not in unread
            ]
        return super()._get_instance_disk_info_from_config(
            guest_config, block_device_info
        )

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
        return [
            layout.Endpoint(self._instances, self._drives),
            space.Endpoint(self._require_space),
        ]

    def _folder(self, uuid: str, suffix: str = "") -> Folder:
        return Folder(self._instances, uuid, suffix)

    def _drive_ids(self) -> dict[str, str]:
        """Return the id of each drive, by provider."""
        return {self._provider(d.id): d.id for d in self._drives.latest()}

    def _drive_classes(self) -> dict[str, str | None]:
        """Return the class of each drive, by provider."""
        return {self._provider(d.id): d.drive_class for d in self._drives.latest()}

    def _provider(self, drive_id: str) -> str:
        return inventory.provider_uuid(self._node_uuid, drive_id)

    def _require_space(self, needs: Mapping[str, space.Need]) -> None:
        """Raise DriveError unless these drives, by id, can take the claimed disks."""
        for drive_id, need in sorted(needs.items()):
            drive = self._drives.require(drive_id)
            space.require(drive, need, self._usage(self._provider(drive_id)))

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
        drives = self._drives.latest()
        if CONF.diskanti.move_disks_on_start != OFF_DRIVES:
            return drives
        # Operators return to Nova's driver once the drives leave Placement. So go by
        # the links, as allocations can be lost.
        done = False
        with contextlib.suppress(FileNotFoundError):
            done = not any(inst_dir.files() for inst_dir in folders(self._instances))
        return [
            dataclasses.replace(
                drive,
                reason=drive.reason if drive.problem else Reason.OFF_DRIVES,
                problem="it is being emptied",
                retired=done,
            )
            for drive in drives
        ]

    def _usage(self, provider: str) -> inventory.Usage | None:
        try:
            return inventory.read_usage(Placement().get, provider)
        except ApiError as error:
            LOG.warning(
                "Cannot read what is allocated on a drive, so it may offer space that "
                "other files have taken. Check Placement. Cause: %s",
                error,
            )
            return None

    def _lasting_usage(self, provider: str) -> inventory.Usage | None:
        """Return None while Nova may have deleted an allocation that must fit again."""
        if provider in self._saved_allocs.providers():
            return None
        return self._usage(provider)

    def _is_running(self, instance: Any) -> bool:
        try:
            return self._host.get_guest(instance).is_active()
        except exception.InstanceNotFound:
            return False

    def _allocations(self, context: Any, instance: Any) -> dict[str, Any]:
        # Unlike get_allocations_for_consumer(), this raises when Placement fails.
        consumer = self._report_client.get_allocs_for_consumer(context, instance.uuid)
        return consumer["allocations"]

"""``compute_driver = diskanti.Driver``. Its last layer moves guests between hosts."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nova import exception, objects, utils
from nova.compute import task_states, vm_states
from nova.virt import images as nova_images
from nova.virt.libvirt import utils as libvirt_utils

from nova_diskanti.cloud import disks
from nova_diskanti.cloud import drives as records
from nova_diskanti.compute import (
    capacity_check,
    claims,
    cold,
    ephemeral,
    folder,
    images,
)
from nova_diskanti.compute.guests import GuestDriver
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.transport import Destination
from nova_diskanti.exception import DiskantiError


class Driver(GuestDriver):
    """Nova's libvirt driver, with each disk on the drive that was claimed for it."""

    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        self._departing: set[str] = set()

    def migrate_disk_and_power_off(
        self,
        context: Any,
        instance: Any,
        dest: str,
        flavor: Any,
        network_info: Any,
        block_device_info: Any = None,
        timeout: int = 0,
        retry_interval: int = 0,
    ) -> str:
        """Let Nova stop the guest and send the small files, then send the disks."""
        home = self._folder(instance.uuid).path
        aside = self._folder(instance.uuid, "_resize").path
        local = dest == self.get_host_ip_addr()
        try:
            departure = self._departure(
                context, instance, None if local else dest, flavor, block_device_info
            )
            departure.check()
        except (DiskantiError, exception.NovaException, OSError) as error:
            raise _rollback(error) from error
        with self._trash.after(instance.uuid):
            for file in departure.files.values() if local else ():
                self._trash.mark(file)
            with self._disks_hidden(instance):
                others = super().migrate_disk_and_power_off(
                    context,
                    instance,
                    dest,
                    flavor,
                    network_info,
                    block_device_info,
                    timeout,
                    retry_interval,
                )
            try:
                return json.dumps(json.loads(others) + departure.send(aside))
            except Exception as error:
                # What stays behind needs its manifest, for the other host's sweep.
                leave = not departure.recall() or local
                self._cleanup_remote_migration(dest, str(home), str(aside), leave)
                if instance.vm_state == vm_states.STOPPED:
                    raise _rollback(error) from error
                raise

    def finish_migration(
        self,
        context: Any,
        migration: Any,
        instance: Any,
        disk_info: str,
        network_info: Any,
        image_meta: Any,
        resize_instance: bool,
        allocations: Mapping[str, Any],
        block_device_info: Any = None,
        power_on: bool = True,
        **kwargs: Any,
    ) -> None:
        home = self._folder(instance.uuid)
        infos = json.loads(disk_info)
        sparse = CONF.preallocate_images != "space"
        with self._trash.after(instance.uuid):
            cold.receive(home, infos, sparse)
            present = [cold.name(info) for info in infos]
            drives = self._claimed_drives(context, instance, allocations, present)
            (home.path / disks.SWAP).unlink(missing_ok=True)
            home.place(drives, self._trash.mark)
            try:
                if not instance.old_flavor.ephemeral_gb:
                    ephemeral.refresh(context, instance, block_device_info)
                super().finish_migration(
                    context,
                    migration,
                    instance,
                    disk_info,
                    network_info,
                    image_meta,
                    resize_instance,
                    allocations,
                    block_device_info,
                    power_on,
                    **kwargs,
                )
            except Exception:
                ephemeral.undo_resize(instance)
                raise
        ephemeral.save_names(block_device_info)

    def destroy(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """Undo a split here: the host that a revert returns to may be stock Nova."""
        super().destroy(context, instance, *args, **kwargs)
        if instance.task_state == task_states.RESIZE_REVERTING:
            ephemeral.undo_resize(instance)

    def finish_revert_migration(
        self,
        context: Any,
        instance: Any,
        network_info: Any,
        migration: Any,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Also called at start, for a move that the service died in."""
        if instance.task_state == task_states.RESIZE_MIGRATING:
            claims.restore(self.virtapi.reportclient, context, instance, migration)
            if self._is_running(instance):
                return  # The move had not got as far as stopping the guest.
        # Nova reads the old flavor, which it has not yet set in such a move.
        old_flavor = instance.old_flavor or instance.flavor
        with (
            self._trash.after(instance.uuid),
            utils.temporary_mutation(instance, old_flavor=old_flavor),
        ):
            super().finish_revert_migration(
                context, instance, network_info, migration, *args, **kwargs
            )

    def _cleanup_resize(self, context: Any, instance: Any, network_info: Any) -> None:
        with self._trash.after(instance.uuid):
            super()._cleanup_resize(context, instance, network_info)

    def _disk_raw_to_qcow2(self, path: str) -> None:
        """Convert on the drive, and only for a back end that will read qcow2."""
        if self.image_backend.backend() is images.Qcow2:
            file = Path(path).resolve()
            with folder.scratch(file) as converted:
                nova_images.convert_image(str(file), str(converted), "raw", "qcow2")
                folder.sync(converted)
                converted.replace(file)

    def check_source_migrate_data_at_dest(
        self,
        ctxt: Any,
        instance: Any,
        migrate_data: Any,
        migration: Any,
        limits: Any,
        allocs: Mapping[str, Any],
    ) -> Any:
        """Refuse a live migration while the conductor can still try another host."""
        try:
            capacity_check.require_room(instance, allocs)
            drives = self._claimed_drives(ctxt, instance, allocs)
        except DiskantiError as error:
            raise exception.MigrationPreCheckError(reason=str(error)) from error
        if drives and migrate_data.is_shared_instance_path:
            raise exception.MigrationPreCheckError(
                reason="disks cannot move onto drives from a shared instances_path"
            )
        self._abandon_move(instance.uuid)
        return super().check_source_migrate_data_at_dest(
            ctxt, instance, migrate_data, migration, limits, allocs
        )

    def _create_images_and_backing(
        self,
        context: Any,
        instance: Any,
        instance_dir: str,
        disk_info: list[cold.DiskInfo] | None,
        fallback_from_host: str | None = None,
    ) -> None:
        """Link the disks that a live migration will fill. A reboot names no host."""
        if fallback_from_host and disk_info:
            present = [cold.name(info) for info in disk_info]
            allocations = self._allocations(context, instance)
            drives = self._claimed_drives(context, instance, allocations, present)
            drives = {disk: drives[disk] for disk in present if disk in drives}
            with self._trash.after(instance.uuid):
                self._folder(instance.uuid).place(drives, self._trash.mark)
            if "disk.config" in present and CONF.config_drive_format == "iso9660":
                # QEMU copies no read-only disk, and Nova would leave it blank.
                path = str(Path(instance_dir, "disk.config"))
                libvirt_utils.copy_image(path, path, fallback_from_host, receive=True)
        with images.templates_kept():
            super()._create_images_and_backing(
                context, instance, instance_dir, disk_info, fallback_from_host
            )

    def rollback_live_migration_at_destination(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        with self._trash.after(instance.uuid):
            super().rollback_live_migration_at_destination(
                context, instance, *args, **kwargs
            )

    def _get_instance_disk_info(
        self, instance: Any, block_device_info: Any
    ) -> list[cold.DiskInfo]:
        infos = super()._get_instance_disk_info(instance, block_device_info)
        if instance.uuid in self._departing:
            return [i for i in infos if not folder.belongs_on_drive(cold.name(i))]
        return infos

    @contextlib.contextmanager
    def _disks_hidden(self, instance: Any) -> Iterator[None]:
        """Keep Nova from copying the disks, which it would to the instance folder."""
        self._departing.add(instance.uuid)
        try:
            yield
        finally:
            self._departing.discard(instance.uuid)

    def _departure(
        self,
        context: Any,
        instance: Any,
        host: str | None,
        flavor: Any,
        block_device_info: Any,
    ) -> cold.Departure:
        """Read the destination's drives from the claim, which is by now theirs."""
        migration = objects.Migration.get_by_id_and_instance(
            context, instance.migration_context.migration_id, instance.uuid
        )
        allocations = self._allocations(context, instance)
        capacity_check.require_room(instance, allocations)
        ids = {}
        for provider in records.legs(allocations):
            name = self.virtapi.reportclient.get_resource_provider_name(
                context, provider
            )
            if drive_id := records.drive_id(migration.dest_node, name):
                ids[provider] = drive_id
        infos = self._get_instance_disk_info(instance, block_device_info)
        layout = claims.layout(context, instance, flavor)
        drives = claims.assign(layout, allocations, ids, [*map(cold.name, infos)])
        jobs = self.job_tracker
        destination = Destination(
            host,
            on_execute=lambda process: jobs.add_job(instance, process.pid),
            on_completion=lambda process: jobs.remove_job(instance, process.pid),
        )
        return cold.Departure(self._folder(instance.uuid), infos, drives, destination)

    def _is_running(self, instance: Any) -> bool:
        try:
            return self._host.get_guest(instance).is_active()
        except exception.InstanceNotFound:
            return False

    def _allocations(self, context: Any, instance: Any) -> dict[str, Any]:
        # Unlike get_allocations_for_consumer(), this raises when Placement fails.
        client = self.virtapi.reportclient
        return client.get_allocs_for_consumer(context, instance.uuid)["allocations"]


def _rollback(error: Exception) -> Exception:
    """Have Nova fail a move and leave the instance as it was."""
    return exception.InstanceFaultRollback(exception.ResizeError(reason=str(error)))

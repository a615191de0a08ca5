"""The part of the driver that live migrates."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import power_state, rpcapi, task_states
from nova.virt.libvirt import utils as libvirt_utils
from oslo_log import log as logging

from nova_diskanti.cloud import backends
from nova_diskanti.compute import capacity_check, claims, cold, copies, folder, images
from nova_diskanti.compute.errors import HostError, as_host_error, explain
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.power import PowerDriver
from nova_diskanti.compute.sweep import reread
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)


class LiveDriver(PowerDriver):
    def init_host(self, host: str) -> None:
        """Complete live migrations that QEMU ended while this service was down.

        Nova would fail them, and start the guest here again on its old disks.
        """
        super().init_host(host)
        context = nova_context.get_admin_context()
        mine = {"source_compute": host, "migration_type": "live-migration"}
        running = mine | {"status": "running"}
        for migration in objects.MigrationList.get_by_filters(context, running):
            with suppress(exception.InstanceNotFound):
                instance = migration.instance
                migrating = instance.task_state == task_states.MIGRATING
                here = migrating and instance.host == host
                # Libvirt undefines the source's domain when a migration succeeds.
                if here and not self.instance_exists(instance):
                    self._complete_live_migration(context, instance, migration)

    def check_can_live_migrate_source(
        self,
        context: Any,
        instance: Any,
        dest_check_data: Any,
        block_device_info: Any = None,
    ) -> Any:
        try:
            self._require_disks(instance)
            has_disks = self._folder(instance.uuid).has_disks()
            if has_disks and "image_type" in dest_check_data:
                self._require_back_end(dest_check_data.image_type)
        except HostError as error:
            raise exception.MigrationPreCheckError(reason=str(error)) from error
        return super().check_can_live_migrate_source(
            context, instance, dest_check_data, block_device_info
        )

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
            capacity_check.require_capacity(instance, allocs)
            drives = self._new_drives(ctxt, instance, allocs)
        except DiskantiError as error:
            raise exception.MigrationPreCheckError(reason=explain(error)) from error
        if drives and migrate_data.is_shared_instance_path:
            raise exception.MigrationPreCheckError(
                reason=f"Host {CONF.host} shares instances_path with the source, so "
                "the disks cannot go onto its drives. Give it one of its own."
            )
        self._sweeper.clean_up_before(instance)
        return super().check_source_migrate_data_at_dest(
            ctxt, instance, migrate_data, migration, limits, allocs
        )

    @as_host_error()
    def _create_images_and_backing(
        self,
        context: Any,
        instance: Any,
        instance_dir: str,
        disk_info: list[cold.DiskInfo] | None,
        fallback_from_host: str | None = None,
    ) -> None:
        """Link the disks that a live migration will fill. A reboot passes no host."""
        if fallback_from_host:
            dest_dir = self._folder(instance.uuid)
            dest_dir.write_note(folder.ARRIVING)
            present = [cold.name(info) for info in disk_info or ()]
            claims.require_sent(context, instance, instance.flavor, present)
            for info in filter(cold.holds_data, disk_info or ()):
                if info["type"] == "raw":
                    self._require_back_end(backends.FLAT)
            allocations = self._allocations(context, instance)
            sizes = {cold.name(i): int(i["disk_size"]) for i in disk_info or ()}
            drives = self._new_drives(context, instance, allocations, present, sizes)
            drives = {disk: drives[disk] for disk in present if disk in drives}
            with self._trash.deleting_unused(instance.uuid):
                dest_dir.place(drives, self._trash.mark)
            if "disk.config" in present and CONF.config_drive_format == "iso9660":
                # QEMU copies no read-only disk, and Nova would leave it blank.
                path = str(Path(instance_dir, "disk.config"))
                libvirt_utils.copy_image(path, path, fallback_from_host, receive=True)
        # Nova removes the link of a disk that it fails to make, and leaves the file.
        cleanup = self._trash.deleting_unused(instance.uuid)
        with images.templates_kept(), cleanup if fallback_from_host else nullcontext():
            super()._create_images_and_backing(
                context, instance, instance_dir, disk_info, fallback_from_host
            )

    def rollback_live_migration_at_destination(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        with self._trash.deleting_unused(instance.uuid):
            super().rollback_live_migration_at_destination(
                context, instance, *args, **kwargs
            )

    def post_live_migration_at_destination(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._folder(instance.uuid).drop_note(folder.ARRIVING)
        super().post_live_migration_at_destination(context, instance, *args, **kwargs)

    def cleanup(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """Keep the source's disks of a live migration if the destination lacks any."""
        # Only the source of a live migration that has ended is given migrate_data.
        data = kwargs.get("migrate_data")
        if data is not None and "migration" in data and kwargs.get("destroy_disks"):
            dest, inst_dir = data.migration.dest_compute, self._folder(instance.uuid)
            with self._trash.deleting_unused(instance.uuid):
                copies.keep_unless_copied(context, inst_dir, dest)
        super().cleanup(context, instance, *args, **kwargs)

    def _complete_live_migration(
        self, context: Any, instance: Any, migration: Any
    ) -> None:
        dest, inst_dir = migration.dest_compute, self._folder(instance.uuid)
        LOG.warning(
            "The guest live migrated to host %s while nova-compute was down. Recording "
            "that now; no action is needed.",
            dest,
            instance=instance,
        )
        moved = instance.obj_clone()
        moved.host, moved.node = dest, migration.dest_node
        moved.compute_id = migration.get_dest_compute_id()
        moved.save()
        migration.status = "completed"
        migration.save()

        def finish() -> bool:
            rpcapi.ComputeAPI().post_live_migration_at_destination(
                context, instance, True, dest
            )
            self._report_client.delete_allocation_for_instance(
                context, migration.uuid, "migration"
            )
            alive = power_state.RUNNING, power_state.PAUSED
            if (now := reread(instance.uuid)).power_state in alive:
                with self._trash.deleting_unused(instance.uuid):
                    copies.keep_unless_copied(context, inst_dir, dest)
                    self.delete_instance_files(now)
            return True

        # Not waited for: the destination may be down too.
        self._background.retry(
            f"complete live migration {migration.uuid} of server {instance.uuid}",
            finish,
            f"Check nova-compute on host {dest}, then run nova-diskanti audit.",
        )

    def _require_back_end(self, other: str) -> None:
        source = backends.Source(CONF.host, self._images_type, backends.Operation.LIVE)
        if not source.reaches("", backends.parse(other) or backends.FILES):
            raise HostError(
                f"Host {CONF.host} keeps disks as {self._images_type} files, and the "
                f"other host as {other}. Choose a destination with the same [libvirt] "
                "images_type as the source."
            )

"""``compute_driver = diskanti.Driver``. This module adds resize and cold migration."""

import contextlib
import json
import shutil
from collections.abc import Mapping
from typing import Any

from nova import exception, objects, utils
from nova.compute import task_states, vm_states

from nova_diskanti.cloud import disks
from nova_diskanti.cloud import drives as records
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.compute import capacity_check, claims, cold, copies, ephemeral, space
from nova_diskanti.compute.errors import DiskMissing, as_host_error, explain
from nova_diskanti.compute.folder import NEW_EPHEMERAL, REPLACED_BY, belongs_on_drive
from nova_diskanti.compute.guests import is_deleted, listed_in
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.replacement import ReplacementDriver
from nova_diskanti.compute.sweep import reread
from nova_diskanti.compute.transport import Destination
from nova_diskanti.exception import DiskantiError


class Driver(ReplacementDriver):
    """Nova's libvirt driver, with each disk on the drive that was claimed for it."""

    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        #: Nova must not see their disks, as it would copy them to the instance folder.
        self._migrating_out: set[str] = set()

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
        inst_dir = self._folder(instance.uuid).path
        resize_dir = self._folder(instance.uuid, "_resize")
        local = dest == self.get_host_ip_addr()
        try:
            self._require_disks(instance)
            self._sweeper.clean_up_before(instance)
            migration = _migration(context, instance)
            host = None if local else dest
            transfer = self._plan_transfer(
                context, instance, migration, host, flavor, block_device_info
            )
            transfer.check()
        except (DiskantiError, exception.NovaException, OSError) as error:
            raise _rollback(error) from error
        with self._trash.deleting_unused(instance.uuid):
            for file in transfer.files.values() if local else ():
                self._trash.mark(file)
            with listed_in(self._migrating_out, instance):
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
                if names := {d: file.name for d, file in transfer.files.items()}:
                    copies.record(resize_dir, migration.dest_compute, names)
                return json.dumps(json.loads(others) + transfer.send(resize_dir.path))
            except Exception as error:
                # The other host's sweep needs the manifest of any file left there.
                if not resize_dir.missing():
                    leave = not transfer.delete_sent() or local
                else:
                    leave = True  # What was sent may be all that is left of a disk.
                    if local:
                        self._keep_sent(instance.uuid)
                self._cleanup_remote_migration(
                    dest, str(inst_dir), str(resize_dir.path), leave
                )
                self._folder(instance.uuid).drop_note(REPLACED_BY)
                if instance.vm_state == vm_states.STOPPED:
                    raise _rollback(error) from error
                raise

    @as_host_error()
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
        inst_dir = self._folder(instance.uuid)
        infos = json.loads(disk_info)
        present = [cold.name(info) for info in infos]
        adding = not instance.old_flavor.ephemeral_gb
        with self._trash.deleting_unused(instance.uuid):
            try:
                claims.require_sent(context, instance, instance.old_flavor, present)
                if adding:
                    inst_dir.write_note(NEW_EPHEMERAL)
                cold.receive(inst_dir, infos, sparse=CONF.preallocate_images != "space")
                drives = self._claimed_drives(context, instance, allocations, present)
                (inst_dir.path / disks.SWAP).unlink(missing_ok=True)
                inst_dir.place(drives, self._trash.mark)
                if adding:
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
                if not self._is_running(instance):
                    self._undo_finish_migration(context, instance, migration, adding)
                raise
        ephemeral.save_names(block_device_info)

    def confirm_migration(
        self, context: Any, migration: Any, instance: Any, network_info: Any
    ) -> None:
        if not is_deleted(instance):
            old = self._folder(instance.uuid, "_resize")
            with self._trash.deleting_unused(instance.uuid):
                copies.keep_unless_copied(context, old, migration.dest_compute)
        with self._trash.deleting_unused(instance.uuid):
            super().confirm_migration(context, migration, instance, network_info)

    def destroy(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """In a revert, keep the disks until the instance is back on its source host."""
        if instance.task_state != task_states.RESIZE_REVERTING:
            super().destroy(context, instance, *args, **kwargs)
            return
        migration = _migration(context, instance)
        try:
            checked = self._check_old_copy(context, instance, migration)
        except (DiskantiError, OSError) as error:
            self._background.retry(
                f"put server {instance.uuid} back in VERIFY_RESIZE",
                lambda: _reopen_resize(instance.uuid),
                "It keeps its new disks on this host; run nova-diskanti audit.",
            )
            raise _rollback(error) from error
        with listed_in(self._preserved, instance, when=checked):
            super().destroy(context, instance, *args, **kwargs)
        # The host that a revert returns to may be stock Nova.
        ephemeral.undo_resize(instance)
        if checked and migration.source_compute != CONF.host:
            self._background.retry(
                f"remove the disks of the reverted resize of server {instance.uuid}",
                lambda: self._sweeper.finish_revert(instance.uuid),
                "The periodic task will try again.",
            )

    def finish_revert_migration(
        self,
        context: Any,
        instance: Any,
        network_info: Any,
        migration: Any,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Nova also calls this at startup, for a migration that a crash interrupted."""
        if instance.task_state == task_states.RESIZE_MIGRATING:
            claims.fail_migration(self._report_client, context, instance, migration)
            if self._is_running(instance):
                return  # The migration had not yet stopped the guest.
        # Nova reads the old flavor, which it has not yet set in such a migration.
        old_flavor = instance.old_flavor or instance.flavor
        inst_dir = self._folder(instance.uuid)
        resize_dir = self._folder(instance.uuid, "_resize")
        with (
            self._trash.deleting_unused(instance.uuid),
            utils.temporary_mutation(instance, old_flavor=old_flavor),
        ):
            if resize_dir.path.exists() and inst_dir.read_note(REPLACED_BY):
                copies.keep(inst_dir)
            # Only now: after a kill, whichever copy is not in use needs its note.
            resize_dir.drop_note(REPLACED_BY)
            super().finish_revert_migration(
                context, instance, network_info, migration, *args, **kwargs
            )
        with contextlib.suppress(DiskantiError, OSError):  # The sweep tries again.
            self._sweeper.remove_replaced(instance)

    def _check_old_copy(self, context: Any, instance: Any, migration: Any) -> bool:
        """Raise unless a revert's source has the disks. False if it cannot tell."""
        inst_dir, source = self._folder(instance.uuid), migration.source_compute
        names = set(inst_dir.data_disks())
        if not instance.old_flavor.ephemeral_gb:
            names &= {disks.ROOT}
        if not names or migration.cross_cell_move:
            return False
        if not (there := copies.disks_on(context, source, inst_dir, migration.uuid)):
            return False
        old = there["_resize"]
        if lacking := copies.lacking(names, old):
            raise DiskMissing(
                "The resize was not reverted. Restore the source's drive and revert "
                f"again, or confirm the resize: host {source} lacks "
                f"{', '.join(lacking)} from before the resize."
            )
        copies.record(inst_dir, source, {disk: old[disk].name for disk in names})
        return True

    def _keep_sent(self, uuid: str) -> None:
        """Keep the copies of a resize on this host, until the originals are back."""
        inst_dir, resize_dir = self._folder(uuid), self._folder(uuid, "_resize")
        links = resize_dir.links()
        originals = {d: links[d].name for d in resize_dir.data_disks() if d in links}
        copies.record(inst_dir, CONF.host, originals)
        copies.keep(inst_dir)

    def _undo_finish_migration(
        self, context: Any, instance: Any, migration: Any, adding: bool
    ) -> None:
        """Fit the disks to the old flavor, which Nova restores, on this host."""
        inst_dir = self._folder(instance.uuid)
        resize_dir = self._folder(instance.uuid, "_resize")
        same_host = migration.source_compute == CONF.host
        if same_host and resize_dir.path.exists() and not resize_dir.missing():
            shutil.rmtree(copies.keep(inst_dir).path)
            cold.recover(inst_dir)
            claims.fail_migration(self._report_client, context, instance, migration)
        elif adding:
            for disk in set(inst_dir.data_disks()) - {disks.ROOT}:
                (inst_dir.path / disk).unlink()

    def _get_instance_disk_info(
        self, instance: Any, block_device_info: Any
    ) -> list[cold.DiskInfo]:
        infos = super()._get_instance_disk_info(instance, block_device_info)
        if instance.uuid in self._migrating_out:
            return [i for i in infos if not belongs_on_drive(cold.name(i))]
        return infos

    def _plan_transfer(
        self,
        context: Any,
        instance: Any,
        migration: Any,
        host: str | None,
        flavor: Any,
        block_device_info: Any,
    ) -> cold.Transfer:
        """Plan the transfer from the allocations, by now those on the destination.

        Raises unless the destination's drives can take the disks.
        """
        allocations = self._allocations(context, instance)
        capacity_check.require_capacity(instance, allocations)
        ids, classes, names = {}, {}, {}
        for provider in records.gb_by_drive(allocations):
            name = self._report_client.get_resource_provider_name(context, provider)
            if drive_id := records.drive_id(migration.dest_node, name):
                path = f"/resource_providers/{provider}/traits"
                traits = Placement().get(path)["traits"]
                ids[provider], classes[provider] = drive_id, records.drive_class(traits)
                names[drive_id] = records.mount_point(traits) or drive_id
        infos = self._get_instance_disk_info(instance, block_device_info)
        old_flavor = instance.flavor if flavor.id != instance.flavor.id else None
        layout = claims.layout(context, instance, flavor, old_flavor)
        present = [*map(cold.name, infos)]
        drives = claims.assign(layout, allocations, ids, present, classes)
        claims.require_kinds(layout, allocations, ids, drives, classes)
        needs = space.needs(layout, drives, cold.bytes_to_send(infos, host))
        if host is None:
            self._require_space(needs)
        elif needs:
            space.require_on(context, migration.dest_compute, needs)
        jobs = self.job_tracker
        destination = Destination(
            host,
            on_execute=lambda process: jobs.add_job(instance, process.pid),
            on_completion=lambda process: jobs.remove_job(instance, process.pid),
        )
        inst_dir = self._folder(instance.uuid)
        return cold.Transfer(inst_dir, infos, drives, destination, names)


def _migration(context: Any, instance: Any) -> Any:
    return objects.Migration.get_by_id_and_instance(
        context, instance.migration_context.migration_id, instance.uuid
    )


def _reopen_resize(uuid: str) -> bool:
    """Let the owner confirm, or revert again, after a revert was refused.

    Returns False until Nova has failed the migration and set the instance active.
    """
    instance = reread(uuid)
    if instance.deleted or not instance.migration_context:
        return True
    migration = _migration(instance._context, instance)
    if instance.task_state or migration.status != "error":
        return False
    migration.status = "finished"
    migration.save()
    instance.vm_state = vm_states.RESIZED
    instance.save(expected_task_state=[None])
    return True


def _rollback(error: Exception) -> Exception:
    """Return the error that makes Nova fail a migration and keep the vm_state."""
    return exception.InstanceFaultRollback(exception.ResizeError(reason=explain(error)))

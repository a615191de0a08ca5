"""The part of the driver that makes and deletes the disks of this host's guests."""

import contextlib
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from nova import context as nova_context
from nova import objects
from nova.compute import task_states

from nova_diskanti.compute import (
    capacity_check,
    cold,
    copies,
    ephemeral,
)
from nova_diskanti.compute.assignment import AssignmentDriver
from nova_diskanti.compute.errors import DriveError, as_host_error, explain
from nova_diskanti.compute.folder import ARRIVING, BUILD, kept
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.rebuild import restore_image
from nova_diskanti.exception import DiskantiError


class GuestDriver(AssignmentDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        #: Instances whose guest Nova may clean up, but whose folder must stay.
        self._preserved: set[str] = set()

    def default_device_names_for_instance(
        self, instance: Any, root_device_name: str, *block_device_lists: Any
    ) -> None:
        """Split the ephemeral disk first, so that its parts get consecutive names."""
        image, ephemerals, *others = block_device_lists
        context = nova_context.get_admin_context()
        ephemerals = ephemeral.split(context, instance, ephemerals)
        super().default_device_names_for_instance(
            instance, root_device_name, image, ephemerals, *others
        )

    @as_host_error()
    def spawn(
        self,
        context: Any,
        instance: Any,
        image_meta: Any,
        injected_files: Any,
        admin_password: str | None,
        allocations: Mapping[str, Any],
        network_info: Any = None,
        block_device_info: Any = None,
        power_on: bool = True,
        accel_info: Any = None,
    ) -> None:
        """Make the disks on their drives, for a boot, rebuild, unshelve or evacuate."""
        capacity_check.before_spawn(instance, allocations, self._node_uuid)
        inst_dir = self._folder(instance.uuid)
        with self._allocations_restored(instance):
            if instance.task_state != task_states.REBUILD_SPAWNING:
                allocations = self._with_drives(context, instance, allocations)
                drives = self._new_drives(context, instance, allocations)
            else:
                drives = self._claimed_drives(context, instance, allocations)
            ephemeral.refresh(context, instance, block_device_info)
            self._sweeper.clean_up_before(instance)
            with self._trash.deleting_unused(instance.uuid):
                cold.discard_received(inst_dir)
            with self._trash.deleting_unused(instance.uuid), self._new_folder(instance):
                inst_dir.place(drives, self._trash.mark)
                super().spawn(
                    context,
                    instance,
                    image_meta,
                    injected_files,
                    admin_password,
                    allocations,
                    network_info=network_info,
                    block_device_info=block_device_info,
                    power_on=power_on,
                    accel_info=accel_info,
                )
            ephemeral.save_names(block_device_info)

    def rebuild(
        self,
        context: Any,
        instance: Any,
        image_meta: Any,
        injected_files: Any,
        admin_password: str | None,
        allocations: dict[str, Any],
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Refuse a rebuild that would fail after erasing the disks.

        NotImplementedError makes Nova do the rebuild itself. It passes the same
        ``allocations`` dict to spawn(), so that is updated in place.
        """
        with self._allocations_restored(instance):
            try:
                if instance.host == CONF.host:
                    allocations |= self._saved_allocs.restore(instance, self._node_uuid)
                    self._saved_allocs.save(instance.uuid, allocations)
                allocations |= self._with_drives(context, instance, allocations)
                if instance.host == CONF.host:
                    drives = self._claimed_drives(context, instance, allocations)
                    self._require_space_to_rebuild(instance, drives.values())
                else:
                    self._new_drives(context, instance, allocations)
            except (DiskantiError, OSError) as error:
                if self.instance_exists(instance):
                    xml = self._host.get_guest(instance).get_xml_desc()
                    restore_image(context, instance, xml, self._image_api)
                raise DriveError(
                    f"Host {CONF.host} refused the rebuild, and no disk was erased. "
                    f"{explain(error)}"
                ) from error
        raise NotImplementedError

    def destroy(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """Keep the disks of an unfinished evacuation, which Nova deletes at startup."""
        if evacuating := self._is_being_evacuated(context, instance):
            self._saved_allocs.save(instance.uuid, self._allocations(context, instance))
        with listed_in(self._preserved, instance, when=evacuating):
            super().destroy(context, instance, *args, **kwargs)

    def delete_instance_files(self, instance: Any) -> bool:
        uuid = instance.uuid
        if uuid in self._preserved and not is_deleted(instance):
            return False
        with self._trash.deleting_unused(uuid):
            # Nova removes one of an instance's folders, and fails if it has more.
            stale = [self._folder(uuid, "_del")]
            resize_dir = self._folder(uuid, "_resize")
            if is_deleted(instance):
                stale += [resize_dir, *kept(self._instances, uuid)]
                self.job_tracker.terminate_jobs(instance)
            elif resize_dir.path.exists():
                copies.keep(resize_dir)
            for each in stale:
                shutil.rmtree(each.path, ignore_errors=True)
            return super().delete_instance_files(instance)

    def _is_being_evacuated(self, context: Any, instance: Any) -> bool:
        if self._has_started or instance.host != CONF.host or is_deleted(instance):
            return False
        filters = {
            "instance_uuid": instance.uuid,
            "source_compute": CONF.host,
            "migration_type": "evacuation",
            "status": ["accepted", "pre-migrating"],
        }
        return bool(objects.MigrationList.get_by_filters(context.elevated(), filters))

    @contextlib.contextmanager
    def _new_folder(self, instance: Any) -> Iterator[None]:
        """Remove a folder made in the block if that fails, as Nova would leave it."""
        inst_dir = self._folder(instance.uuid)
        new = not inst_dir.path.exists()
        try:
            if new:
                inst_dir.write_note(ARRIVING, BUILD)
            yield
        except Exception:
            if new and not self.instance_exists(instance):
                shutil.rmtree(inst_dir.path, ignore_errors=True)
            raise
        inst_dir.drop_note(ARRIVING)

    @contextlib.contextmanager
    def _allocations_restored(self, instance: Any) -> Iterator[None]:
        """If a rebuild fails in the block, restore the allocations that Nova drops."""
        try:
            yield
        except Exception:
            if instance.task_state in task_states.rebuild_states:
                node = self._node_uuid
                self._background.retry(
                    f"restore the allocations of server {instance.uuid}",
                    lambda: self._saved_allocs.restore_if_idle(instance.uuid, node),
                    "The periodic task will try again.",
                )
            raise


@contextlib.contextmanager
def listed_in(uuids: set[str], instance: Any, when: bool = True) -> Iterator[None]:
    """Have an instance's UUID in a set within the block, if ``when`` is true."""
    if not when:
        yield
        return
    uuids.add(instance.uuid)
    try:
        yield
    finally:
        uuids.discard(instance.uuid)


def is_deleted(instance: Any) -> bool:
    """Say whether an instance is deleted, or is being deleted."""
    return bool(instance.deleted or instance.task_state == task_states.DELETING)

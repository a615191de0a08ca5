"""The driver's second layer: making and deleting the disks of this host's guests."""

import shutil
from collections.abc import Collection, Mapping
from typing import Any

from nova import context as nova_context
from nova import exception
from nova.compute import task_states, vm_states
from oslo_concurrency import lockutils, processutils
from oslo_log import log as logging

from nova_diskanti.compute import (
    capacity_check,
    claims,
    cold,
    conversion,
    ephemeral,
    inventory,
)
from nova_diskanti.compute.drives import DriveError
from nova_diskanti.compute.folder import DiskMissing, Folder
from nova_diskanti.compute.host import CONF, HostDriver
from nova_diskanti.conf.compute import OFF_DRIVES, ONTO_DRIVES
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

# Nova also hard reboots guests while the host starts, which must not wait for copies.
_ASKED_TO_START = (task_states.POWERING_ON, task_states.REBOOT_STARTED_HARD)


class GuestDriver(HostDriver):
    def default_device_names_for_instance(
        self, instance: Any, root_device_name: str, *block_device_lists: Any
    ) -> None:
        """Split before devices are named, so that the data disks come in a row."""
        image, ephemerals, *others = block_device_lists
        context = nova_context.get_admin_context()
        ephemerals = ephemeral.split(context, instance, ephemerals)
        super().default_device_names_for_instance(
            instance, root_device_name, image, ephemerals, *others
        )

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
        """Serves boot, rebuild, unshelve and evacuate."""
        capacity_check.before_spawn(instance, allocations, self._host.get_node_uuid())
        drives = self._claimed_drives(context, instance, allocations)
        ephemeral.refresh(context, instance, block_device_info)
        self._abandon_move(instance.uuid)
        home = self._folder(instance.uuid)
        new = not home.path.exists()
        with self._trash.after(instance.uuid):
            try:
                home.place(drives, self._trash.mark)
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
            except Exception:
                # Nova removes only a folder that it made itself.
                if new and not self.instance_exists(instance):
                    shutil.rmtree(home.path, ignore_errors=True)
                raise
        ephemeral.save_names(block_device_info)

    def delete_instance_files(self, instance: Any) -> bool:
        with self._trash.after(instance.uuid):
            # Nova removes one of an instance's folders, and is stuck if it has more.
            stale = ["_del"]
            if instance.deleted or instance.task_state == task_states.DELETING:
                stale.append("_resize")
                self.job_tracker.terminate_jobs(instance)
            for suffix in stale:
                path = self._folder(instance.uuid, suffix).path
                shutil.rmtree(path, ignore_errors=True)
            return super().delete_instance_files(instance)

    def _hard_reboot(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        """Also serves start. Never stops a guest that could not start again."""
        home = self._folder(instance.uuid)
        if home.incoming():
            with self._trash.after(instance.uuid):
                cold.adopt(home)
        if missing := home.missing():
            files = home.links()
            raise DiskMissing(
                "; ".join(
                    f"{disk} is missing from drive {files[disk].parent.name}"
                    for disk in missing
                )
            )
        # No other start may run the guest on a file that is being copied.
        with lockutils.lock(f"diskanti-start-{instance.uuid}"):
            if instance.task_state in _ASKED_TO_START:
                self._convert(context, instance, home)
            super()._hard_reboot(context, instance, *args, **kwargs)

    def _convert(self, context: Any, instance: Any, home: Folder) -> None:
        """Carry out move_disks_on_start. The guest starts whether that works or not."""
        way = CONF.diskanti.move_disks_on_start
        if way == ONTO_DRIVES and home.plain():
            move = self._move_onto_drives
        elif way == OFF_DRIVES and home.linked():
            move = self._move_off_drives
        else:
            return
        try:
            with self._trash.after(instance.uuid):
                move(context, instance, home)
        except (DiskantiError, OSError, processutils.ProcessExecutionError) as error:
            LOG.error("Cannot move the disks %s: %s", way, error, instance=instance)
        # Nova lets a delete overtake a start, and the copy may have taken long.
        now = self._reread(instance.uuid)
        if now.vm_state == vm_states.DELETED or now.task_state == task_states.DELETING:
            self.delete_instance_files(now)
            raise exception.InstanceNotFound(instance_id=instance.uuid)

    def _move_onto_drives(self, context: Any, instance: Any, home: Folder) -> None:
        present = [*home.plain(), *home.linked()]
        layout = claims.layout(context, instance, instance.flavor)
        node = self._host.get_node_uuid()
        allocations = conversion.claim(instance.uuid, node, layout, present)
        drives = self._claimed_drives(context, instance, allocations, present)
        self.power_off(instance)
        home.place({d: drives[d] for d in present if d in drives}, self._trash.mark)

    def _move_off_drives(self, context: Any, instance: Any, home: Folder) -> None:
        conversion.check_room(home)
        self.power_off(instance)
        home.take_back()
        conversion.release(instance.uuid, self._drive_ids())

    def _drive_ids(self) -> dict[str, str]:
        """Return the id of each drive, by provider."""
        node = self._host.get_node_uuid()
        return {
            inventory.provider_uuid(node, d.id): d.id for d in self._drives.survey()
        }

    def _claimed_drives(
        self,
        context: Any,
        instance: Any,
        allocations: Mapping[str, Any],
        present: Collection[str] = (),
    ) -> dict[str, str]:
        """Return each disk's drive on this host, or raise if one is unusable."""
        layout = claims.layout(context, instance, instance.flavor)
        drives = claims.assign(layout, allocations, self._drive_ids(), present)
        for drive_id in set(drives.values()):
            self._drives.require(drive_id)
        if layout.bundles and not drives:
            # An instance from before the driver must outlive a rebuild.
            if layout.needs_drives and not instance.launched_at:
                raise DriveError(
                    f"the flavor has diskanti:policy={layout.policy}, but no drive "
                    "was claimed; run nova-diskanti-status upgrade check, and do not "
                    "force a host past the filters of nova-scheduler"
                )
            LOG.warning(
                "No drive is claimed, so the disks go in the instance folder.",
                instance=instance,
            )
        return drives

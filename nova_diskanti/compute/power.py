"""The driver's third layer: starting guests, and stopping only those that can start."""

import contextlib
import os
from collections.abc import Collection
from typing import Any

from nova import exception
from nova.compute import task_states, vm_states
from nova.virt.libvirt import blockinfo
from oslo_concurrency import lockutils, processutils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.compute import claims, cold, conversion, drives, ephemeral, folder
from nova_diskanti.compute.errors import DiskMissing, HostError
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.guests import GuestDriver
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.sweep import reread
from nova_diskanti.conf.compute import OFF_DRIVES, ONTO_DRIVES
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

# Nova also hard reboots guests while the host starts, which must not wait for copies.
_ASKED_TO_START = (task_states.POWERING_ON, task_states.REBOOT_STARTED_HARD)
#: Operations that stop a guest on their way. A stop or a delete is always carried out.
_STOPS_IN_PASSING = (
    task_states.RESCUING,
    task_states.RESIZE_MIGRATING,
    task_states.SHELVING,
)


class PowerDriver(GuestDriver):
    def power_off(self, instance: Any, *args: Any, **kwargs: Any) -> None:
        if instance.task_state in _STOPS_IN_PASSING and self._is_running(instance):
            self._require_disks(instance)
        super().power_off(instance, *args, **kwargs)

    def suspend(self, context: Any, instance: Any) -> None:
        """Also serves a snapshot that is not live."""
        try:
            self._require_disks(instance)
        except HostError as error:
            raise exception.InstanceFaultRollback(error) from error
        super().suspend(context, instance)

    def unrescue(self, context: Any, instance: Any) -> None:
        try:
            self._require_disks(instance)
        except HostError as error:
            # Nova can roll back only to ACTIVE, and the rescue guest is still running.
            self._background.retry(
                f"put server {instance.uuid} back in RESCUE",
                lambda: _back_in_rescue(instance.uuid),
            )
            raise exception.InstanceFaultRollback(error) from error
        super().unrescue(context, instance)

    def _soft_reboot(self, instance: Any) -> bool:
        self._require_disks(instance)
        return super()._soft_reboot(instance)

    def _hard_reboot(
        self,
        context: Any,
        instance: Any,
        network_info: Any,
        share_info: Any,
        block_device_info: Any = None,
        accel_info: Any = None,
    ) -> None:
        """Also serves start. Never gives a guest a blank disk in place of its own."""
        home = self._folder(instance.uuid)
        # No other start may run the guest on a file that is being copied.
        with lockutils.lock(f"diskanti-start-{instance.uuid}"):
            with self._trash.after(instance.uuid):
                cold.recover(home)
                self._complete_disks(context, instance, home, block_device_info)
            if instance.task_state in _ASKED_TO_START:
                self._convert(context, instance, home)
            super()._hard_reboot(
                context,
                instance,
                network_info,
                share_info,
                block_device_info,
                accel_info,
            )

    def _require_disks(
        self, instance: Any, names: Collection[str] | None = None
    ) -> None:
        """Raise unless a guest could start on these disks, or on its linked ones."""
        home = self._folder(instance.uuid)
        links = home.links()
        faults = []
        for disk in home.linked() if names is None else sorted(names):
            where = (
                f"drive {links[disk].parent.name}" if disk in links else "its folder"
            )
            if not os.path.exists(home.path / disk):
                faults.append(f"{disk} is missing from {where}")
            elif disk in links and drives.has_failed(links[disk].parent):
                faults.append(f"{disk} is on {where}, which cannot be written to")
        if faults and not home.data_disks():
            raise DiskMissing(
                f"The server cannot be started, as host {CONF.host} has none of its "
                "disks. After a failed rebuild, rebuild it again. After a failed "
                "migration, the source host still has them."
            )
        if faults:
            raise DiskMissing(
                f"The server cannot be started, so it is left as it is: "
                f"{'; '.join(faults)}. An administrator must bring the drive or the "
                "file back; a rebuild would erase the other disks too."
            )

    def _complete_disks(
        self, context: Any, instance: Any, home: Folder, block_device_info: Any
    ) -> None:
        """Make the disks that a failed move had yet to make, which never held data."""
        adding = home.read_note(folder.NEW_EPHEMERAL) is not None
        # A revert drops the mappings of added disks before the server leaves.
        if adding or "disk.eph1" in home.links():
            ephemeral.refresh(context, instance, block_device_info)
        mapping = blockinfo.get_disk_info(
            CONF.libvirt.virt_type, instance, instance.image_meta, block_device_info
        )["mapping"]
        wanted = set(filter(folder.belongs_on_drive, mapping))
        blank = {d for d in wanted if d == disks.SWAP or (adding and d != disks.ROOT)}
        unmade = {disk for disk in blank if not os.path.exists(home.path / disk)}
        self._require_disks(instance, wanted - unmade)
        for disk in set(home.missing()) - wanted:
            if home.links()[disk].parent.is_dir():
                (home.path / disk).unlink()
        if unmade:
            where = self._drives_for(context, instance, home, unmade)
            for drive_id in set(where.values()):
                self._drives.require(drive_id)
            home.place(where, self._trash.mark)
            self._create_image(
                context, instance, mapping, block_device_info=block_device_info
            )
            ephemeral.save_names(block_device_info)
        home.drop_note(folder.NEW_EPHEMERAL)

    def _drives_for(
        self, context: Any, instance: Any, home: Folder, unmade: set[str]
    ) -> dict[str, str]:
        """Follow the links before the claim, which may be another flavor's."""
        found = {disk: file.parent.name for disk, file in home.links().items()}
        if found:
            found.setdefault(disks.SWAP, found[min(found)])
        if unmade - found.keys():
            with contextlib.suppress(disks.InvalidLayout):
                allocations = self._allocations(context, instance)
                found = self._claimed_drives(context, instance, allocations) | found
        return {disk: found[disk] for disk in unmade & found.keys()}

    def _create_image(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """From here on, the disks that a resize added may hold data."""
        made = super()._create_image(context, instance, *args, **kwargs)
        if not kwargs.get("suffix"):
            self._folder(instance.uuid).drop_note(folder.NEW_EPHEMERAL)
        return made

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
        now = reread(instance.uuid)
        if now.vm_state == vm_states.DELETED or now.task_state == task_states.DELETING:
            self.delete_instance_files(now)
            raise exception.InstanceNotFound(instance_id=instance.uuid)

    def _move_onto_drives(self, context: Any, instance: Any, home: Folder) -> None:
        present = [*home.plain(), *home.linked()]
        layout = claims.layout(context, instance, instance.flavor)
        node = self._host.get_node_uuid()
        allocations = conversion.claim(instance.uuid, node, layout, present)
        where = self._claimed_drives(context, instance, allocations, present)
        self.power_off(instance)
        home.place({d: where[d] for d in present if d in where}, self._trash.mark)

    def _move_off_drives(self, context: Any, instance: Any, home: Folder) -> None:
        conversion.check_room(home)
        self.power_off(instance)
        home.take_back()
        conversion.release(instance.uuid, self._drive_ids())


def _back_in_rescue(uuid: str) -> bool:
    instance = reread(uuid)
    if instance.task_state == task_states.UNRESCUING:
        return False
    if instance.vm_state == vm_states.ACTIVE and not instance.task_state:
        instance.vm_state = vm_states.RESCUED
        instance.save(expected_task_state=[None], expected_vm_state=vm_states.ACTIVE)
    return True

"""The part of the driver that starts guests, and stops none that could not restart."""

import contextlib
import os
import shutil
from collections.abc import Collection
from typing import Any

from nova import exception
from nova.compute import task_states, vm_states
from nova.virt.libvirt import blockinfo
from oslo_concurrency import lockutils, processutils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.compute import claims, cold, drive_io, ephemeral, folder, probe
from nova_diskanti.compute.errors import DiskMissing, HostError, as_host_error, explain
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.guests import GuestDriver
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.sweep import reread
from nova_diskanti.conf.compute import OFF_DRIVES, ONTO_DRIVES
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

# Nova also hard reboots guests while the host starts, which must not wait for copies.
_ASKED_TO_START = (task_states.POWERING_ON, task_states.REBOOT_STARTED_HARD)
#: Tasks with a power-off as one step. A stop or a delete is always carried out.
_TASKS_THAT_POWER_OFF = (
    task_states.RESCUING,
    task_states.RESIZE_MIGRATING,
    task_states.SHELVING,
)


class PowerDriver(GuestDriver):
    def power_off(self, instance: Any, *args: Any, **kwargs: Any) -> None:
        if instance.task_state in _TASKS_THAT_POWER_OFF and self._is_running(instance):
            self._require_disks(instance)
        super().power_off(instance, *args, **kwargs)

    def suspend(self, context: Any, instance: Any) -> None:
        """Refuse if the guest could not resume. Nova also suspends for a snapshot."""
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
                "It still runs the rescue image; restore its drive and hard reboot it.",
            )
            raise exception.InstanceFaultRollback(error) from error
        super().unrescue(context, instance)

    def _soft_reboot(self, instance: Any) -> bool:
        self._require_disks(instance)
        return super()._soft_reboot(instance)

    @as_host_error()
    def _hard_reboot(
        self,
        context: Any,
        instance: Any,
        network_info: Any,
        share_info: Any,
        block_device_info: Any = None,
        accel_info: Any = None,
    ) -> None:
        """Refuse if a disk is missing: Nova would make a blank one. Also for start."""
        inst_dir = self._folder(instance.uuid)
        # No other start may run the guest on a file that is being copied.
        with lockutils.lock(f"diskanti-start-{instance.uuid}"):
            with self._trash.deleting_unused(instance.uuid):
                cold.recover(inst_dir)
                self._complete_disks(context, instance, inst_dir, block_device_info)
            if instance.task_state in _ASKED_TO_START:
                self._move_disks(context, instance, inst_dir)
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
        """Raise if a named disk, by default a linked one, is missing or unwritable."""
        inst_dir = self._folder(instance.uuid)
        links = inst_dir.links()
        problems = []
        for disk in inst_dir.linked() if names is None else sorted(names):
            drive = links[disk].parent if disk in links else None
            where = f"drive {drive_io.name(drive)}" if drive else "instances_path"
            try:
                if not drive_io.exists(inst_dir.path / disk):
                    problems.append(f"{disk} is missing from {where}")
                elif drive and probe.has_failed(drive):
                    problems.append(f"{disk} is on {where}, which is not writable")
            except drive_io.Hanging:
                problems.append(f"{disk} is on {where}, which does not answer")
        if problems and not inst_dir.data_disks():
            raise DiskMissing(
                f"The server cannot be started, as host {CONF.host} has none of its "
                "disks. After a failed rebuild, rebuild it again. After a failed "
                "migration, the source host still has them."
            )
        if problems:
            raise DiskMissing(
                f"{problems[0]}. Restore the drive or file, then try again. Do not "
                "rebuild: that erases the other disks."
                + "".join(f" Also, {problem}." for problem in problems[1:])
            )

    def _complete_disks(
        self, context: Any, instance: Any, inst_dir: Folder, block_device_info: Any
    ) -> None:
        """Make swap and the disks that a failed resize did not add; check the rest."""
        adding = inst_dir.read_note(folder.NEW_EPHEMERAL) is not None
        # A revert drops the mappings of added disks before the instance leaves.
        if adding or "disk.eph1" in inst_dir.links():
            ephemeral.refresh(context, instance, block_device_info)
        mapping = blockinfo.get_disk_info(
            CONF.libvirt.virt_type, instance, instance.image_meta, block_device_info
        )["mapping"]
        wanted = set(filter(folder.belongs_on_drive, mapping))
        blank = {d for d in wanted if d == disks.SWAP or (adding and d != disks.ROOT)}
        unmade = {disk for disk in blank if not drive_io.exists(inst_dir.path / disk)}
        self._require_disks(instance, wanted - unmade)
        for disk in set(inst_dir.linked()) - wanted:
            file = inst_dir.links()[disk]
            if drive_io.is_present(file.parent) and not drive_io.exists(file):
                (inst_dir.path / disk).unlink()
        if unmade:
            where = self._drives_for(context, instance, inst_dir, unmade)
            for drive_id in set(where.values()):
                self._drives.require(drive_id)
            inst_dir.place(where, self._trash.mark)
            self._create_image(
                context, instance, mapping, block_device_info=block_device_info
            )
            ephemeral.save_names(block_device_info)
        inst_dir.drop_note(folder.NEW_EPHEMERAL)

    def _drives_for(
        self, context: Any, instance: Any, inst_dir: Folder, unmade: set[str]
    ) -> dict[str, str]:
        """Return each disk's drive. Links come first: allocations may be outdated."""
        found = {disk: file.parent.name for disk, file in inst_dir.links().items()}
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
        """Drop the NEW_EPHEMERAL note: from now on, added disks may hold data."""
        made = super()._create_image(context, instance, *args, **kwargs)
        if not kwargs.get("suffix"):
            self._folder(instance.uuid).drop_note(folder.NEW_EPHEMERAL)
        return made

    def _move_disks(self, context: Any, instance: Any, inst_dir: Folder) -> None:
        """Carry out move_disks_on_start. The guest starts whether that works or not.

        This needs no second host and no spare vCPU or memory. Each disk is switched in
        one step, so whenever this stops, the next start works and carries on.
        """
        direction = CONF.diskanti.move_disks_on_start
        if direction == ONTO_DRIVES and inst_dir.plain():
            move = self._move_onto_drives
        elif direction == OFF_DRIVES and inst_dir.linked():
            move = self._move_off_drives
        else:
            return
        try:
            with self._trash.deleting_unused(instance.uuid):
                move(context, instance, inst_dir)
        except (DiskantiError, OSError, processutils.ProcessExecutionError) as error:
            LOG.error(
                "move_disks_on_start = %s failed. The server starts with its disks "
                "where they are, and its next start tries again. %s",
                direction,
                explain(error),
                instance=instance,
            )
        # Nova accepts a delete during a start, and the copy may have taken long.
        now = reread(instance.uuid)
        if now.vm_state == vm_states.DELETED or now.task_state == task_states.DELETING:
            self.delete_instance_files(now)
            raise exception.InstanceNotFound(instance_id=instance.uuid)

    def _move_onto_drives(self, context: Any, instance: Any, inst_dir: Folder) -> None:
        present = [*inst_dir.plain(), *inst_dir.linked()]
        layout = claims.layout(context, instance, instance.flavor)
        allocations = claims.claim(instance.uuid, self._node_uuid, layout, present)
        where = self._new_drives(context, instance, allocations, present)
        self.power_off(instance)
        inst_dir.place({d: where[d] for d in present if d in where}, self._trash.mark)

    def _move_off_drives(self, context: Any, instance: Any, inst_dir: Folder) -> None:
        # Other disks in instances_path may grow, so these must not fill it.
        blocks = sum(os.stat(inst_dir.path / d).st_blocks for d in inst_dir.linked())
        if (needed := blocks * 512) >= (free := shutil.disk_usage(inst_dir.path).free):
            raise HostError(
                f"The disks take {needed:,} bytes, and instances_path has {free:,} "
                "free. Free up space there, or migrate the server."
            )
        self.power_off(instance)
        inst_dir.move_off_drives()
        claims.release(instance.uuid, self._drive_ids())


def _back_in_rescue(uuid: str) -> bool:
    instance = reread(uuid)
    if instance.task_state == task_states.UNRESCUING:
        return False
    if instance.vm_state == vm_states.ACTIVE and not instance.task_state:
        instance.vm_state = vm_states.RESCUED
        instance.save(expected_task_state=[None], expected_vm_state=vm_states.ACTIVE)
    return True

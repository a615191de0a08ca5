"""The part of the driver that sees a recovery to its end, whatever interrupts it."""

import contextlib
import shutil
from collections.abc import Mapping
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states
from oslo_log import log as logging

from nova_diskanti.cloud import disks, drives, replacements
from nova_diskanti.compute import claims, disk_states, drive_claims, drive_io, tasks
from nova_diskanti.compute.errors import explain
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.new_disks import NewDiskDriver
from nova_diskanti.compute.recovery_journals import Journals
from nova_diskanti.compute.sweep import reread
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)


class RecoveryDriver(NewDiskDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        self._journals = Journals(self._instances)

    def init_host(self, host: str) -> None:
        # Nova clears the task state of any other server.
        stuck = vm_states.SOFT_DELETED, tasks.TASK
        for uuid in self._journals.all():
            shutil.rmtree(self._journals.path / uuid, ignore_errors=True)
            with contextlib.suppress(exception.InstanceNotFound):
                instance = reread(uuid)
                if (instance.vm_state, instance.task_state) == stuck:
                    instance.task_state = None
                    instance.save()
        super().init_host(host)

    def end_recovery(self, uuid: str) -> None:
        journal = self._journals.read(uuid)
        if journal and journal.switching and self._is_here(uuid):
            with self._tasks.held(uuid) as instance:
                self._follow_links(instance)
        self._journals.drop(uuid)

    def _hard_reboot(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        """Whoever starts a server, a later run must not start it after they stop it."""
        super()._hard_reboot(context, instance, *args, **kwargs)
        uuid = instance.uuid
        if not (journal := self._journals.read(uuid)):
            return
        try:
            if journal.switching and instance.vm_state != vm_states.RESIZED:
                self._follow_links(instance)
            if set(journal.staged) & set(self._folder(uuid).plain()):
                self._journals.update(uuid, start=None)
            else:
                self._journals.drop(uuid)
        except (DiskantiError, OSError) as error:
            LOG.warning(
                "Cannot end the server's recovery. Run nova-diskanti recover. %s",
                explain(error),
                instance=instance,
            )

    def _follow_links(self, instance: Any) -> None:
        """Make the allocation and the image those of the links, switched or not."""
        uuid, inst_dir = instance.uuid, self._folder(instance.uuid)
        journal = self._journals.read(uuid) or replacements.Journal()
        root = str(drive_io.resolve(inst_dir.path / disks.ROOT))
        if journal.image and root != journal.old_root:
            context = nova_context.get_admin_context()
            now = objects.Instance.get_by_uuid(context, uuid, ["system_metadata"])
            now.image_ref = now.system_metadata["image_base_image_ref"] = journal.image
            now.save()
        if not inst_dir.plain():
            paths = {name: inst_dir.path / name for name in inst_dir.linked()}
            where = {n: disk_states.drive_of(path) for n, path in paths.items()}
            self._claim(instance, where)
        self._journals.update(uuid, switching=False, image=None)

    def _claim(self, instance: Any, where: Mapping[str, str | None]) -> None:
        """Allocate the drive, by id, that each disk is on or is about to be on."""
        bundles = replacements.by_bundle(self._claimed_layout(instance), where)
        needs = [
            (self._provider(drive), need)
            for need, names in bundles
            if names and (drive := where[names[0]])
        ]
        drive_claims.rewrite(instance.uuid, self._node_uuid, needs)

    def _claimed_layout(self, instance: Any) -> disks.Layout:
        context = nova_context.get_admin_context()
        held = self._allocations(context, instance)
        layout = claims.layout(context, instance, instance.flavor)
        return layout.as_claimed(drives.gb_by_drive(held), drives.dedicated(held))

    def _is_here(self, uuid: str) -> bool:
        try:
            instance = reread(uuid)
        except exception.InstanceNotFound:
            return False
        return not instance.deleted and instance.host == CONF.host

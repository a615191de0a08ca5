"""Cleaning up the folders that migrations leave, according to Nova's database."""

import shutil
from pathlib import Path
from typing import Any

import nova.conf
from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states
from oslo_concurrency import lockutils
from oslo_log import log as logging

from nova_diskanti.compute import cold, copies, folder
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.trash import Trash
from nova_diskanti.exception import DiskantiError

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


def reread(uuid: str) -> Any:
    """Return an instance as Nova's database has it now, deleted or not."""
    context = nova_context.get_admin_context(read_deleted="yes")
    return objects.Instance.get_by_uuid(context, uuid, expected_attrs=[])


class Sweeper:
    """``driver`` is Nova's libvirt driver, for its guests and its delete."""

    def __init__(self, instances: Path, trash: Trash, driver: Any) -> None:
        self._instances = instances
        self._trash = trash
        self._driver = driver

    def sweep(self) -> None:
        left = filter(_is_left_by_migration, folder.folders(self._instances))
        for uuid in sorted({inst_dir.uuid for inst_dir in left}):
            try:
                self._sweep(uuid)
            except exception.InstanceNotFound:
                continue
            except (OSError, DiskantiError, exception.NovaException) as error:
                LOG.warning(
                    "Cannot clean up after a migration of server %s. The periodic task "
                    "will try again. Cause: %s",
                    uuid,
                    error,
                )

    def clean_up_before(self, instance: Any) -> None:
        """Before a migration or a build, clean up after any earlier one."""
        with self._locked(instance.uuid), self._trash.deleting_unused(instance.uuid):
            self._clean_up_folders(instance)

    def finish_revert(self, uuid: str) -> bool:
        """Remove a reverted resize's disks. Return False while the revert runs here."""
        with self._locked(uuid):
            if (instance := reread(uuid)).host == CONF.host:
                return not instance.task_state
            with self._trash.deleting_unused(uuid):
                self._keep_if_replaced(Folder(self._instances, uuid))
        self.remove_replaced(instance)
        return True

    def remove_replaced(self, instance: Any) -> None:
        context = nova_context.get_admin_context()
        with self._trash.deleting_unused(instance.uuid):
            for kept in folder.kept(self._instances, instance.uuid):
                copies.remove_if_replaced(context, kept, instance.host)

    def _sweep(self, uuid: str) -> None:
        with self._locked(uuid):
            instance = reread(uuid)
            if instance.deleted:
                # Nova deletes only on the host that the instance last belonged to.
                self._driver.delete_instance_files(instance)
                return
            if instance.task_state or instance.vm_state == vm_states.RESIZED:
                return
            with self._trash.deleting_unused(uuid):
                self._clean_up_folders(instance)
        if instance.vm_state != vm_states.ERROR:
            self.remove_replaced(instance)

    def _clean_up_folders(self, instance: Any) -> None:
        inst_dir = Folder(self._instances, instance.uuid)
        old = Folder(self._instances, instance.uuid, "_resize")
        if instance.host == CONF.host:
            inst_dir.drop_note(folder.ARRIVING)
            inst_dir.drop_note(folder.REPLACED_BY)
            if old.has_disks() and not inst_dir.has_disks():
                return  # A revert was interrupted; the next start renames the folder.
        else:
            if inst_dir.incoming() and instance.host:
                context = nova_context.get_admin_context()
                copies.keep_unless_copied(context, inst_dir, instance.host)
            cold.discard_received(inst_dir)
            self._keep_if_replaced(inst_dir)
            self._remove_if_never_run(inst_dir, instance)
        # Nova would delete this in the next migration, or mistake it for that one's.
        if old.path.exists():
            LOG.info("Kept a failed migration's disks as %s.", copies.keep(old).path)

    def _keep_if_replaced(self, inst_dir: Folder) -> None:
        if inst_dir.read_note(folder.REPLACED_BY) is not None:
            copies.keep(inst_dir)

    def _remove_if_never_run(self, inst_dir: Folder, instance: Any) -> None:
        """Remove a failed build's or live migration's folder if it has no domain."""
        if (note := inst_dir.read_note(folder.ARRIVING)) is None:
            return
        if note == folder.BUILD and not self._driver._is_running(instance):
            self._driver._undefine_domain(instance)
        if not self._driver.instance_exists(instance):
            LOG.info("Removing %s, left by a failed build or migration.", inst_dir.path)
            shutil.rmtree(inst_dir.path)

    def _locked(self, uuid: str) -> Any:
        return lockutils.lock(f"diskanti-sweep-{uuid}")


def _is_left_by_migration(inst_dir: Folder) -> bool:
    if inst_dir.path.name != inst_dir.uuid:
        return not inst_dir.path.name.endswith("_del")
    notes = map(inst_dir.read_note, (folder.ARRIVING, folder.REPLACED_BY))
    return cold.is_receiving(inst_dir) or any(note is not None for note in notes)

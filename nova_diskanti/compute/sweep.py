"""Clearing up the folders that moves leave on a host, by what Nova's database says."""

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
        found = folder.folders(self._instances)
        for uuid in sorted({home.uuid for home in found if _is_left_by_move(home)}):
            try:
                self._sweep(uuid)
            except exception.InstanceNotFound:
                continue
            except (OSError, DiskantiError, exception.NovaException) as error:
                LOG.warning("Cannot clear up after a move of %s: %s", uuid, error)

    def make_way(self, instance: Any) -> None:
        """Before a move or a build, clear up after any that came before it."""
        with self._locked(instance.uuid), self._trash.after(instance.uuid):
            self._set_aside(instance)

    def finish_revert(self, uuid: str) -> bool:
        """Give up a reverted resize's disks. Return False while the server is here."""
        with self._locked(uuid):
            if (instance := reread(uuid)).host == CONF.host:
                return not instance.task_state
            with self._trash.after(uuid):
                self._keep_if_replaced(Folder(self._instances, uuid))
        self.remove_replaced(instance)
        return True

    def remove_replaced(self, instance: Any) -> None:
        context = nova_context.get_admin_context()
        with self._trash.after(instance.uuid):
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
            with self._trash.after(uuid):
                self._set_aside(instance)
        if instance.vm_state != vm_states.ERROR:
            self.remove_replaced(instance)

    def _set_aside(self, instance: Any) -> None:
        home = Folder(self._instances, instance.uuid)
        old = Folder(self._instances, instance.uuid, "_resize")
        if instance.host == CONF.host:
            home.drop_note(folder.ARRIVING)
            home.drop_note(folder.REPLACED_BY)
            if old.has_disks() and not home.has_disks():
                return  # A revert was cut short, and the next start takes them back.
        else:
            if home.incoming() and instance.host:
                context = nova_context.get_admin_context()
                copies.keep_unless_whole(context, home, instance.host)
            cold.abandon(home)
            self._keep_if_replaced(home)
            self._remove_if_never_run(home, instance)
        # Nova would delete this in the next move, or take it for that move's own.
        if old.path.exists():
            LOG.info("Keeping the disks of a failed move as %s.", copies.keep(old).path)

    def _keep_if_replaced(self, home: Folder) -> None:
        if home.read_note(folder.REPLACED_BY) is not None:
            copies.keep(home)

    def _remove_if_never_run(self, home: Folder, instance: Any) -> None:
        """A guest that arrived has a domain here, whatever Nova's database says."""
        if (note := home.read_note(folder.ARRIVING)) is None:
            return
        if note == folder.BUILD and not self._driver._is_running(instance):
            self._driver._undefine_domain(instance)
        if not self._driver.instance_exists(instance):
            LOG.info("Removing what a failed move made.", instance=instance)
            shutil.rmtree(home.path)

    def _locked(self, uuid: str) -> Any:
        return lockutils.lock(f"diskanti-sweep-{uuid}")


def _is_left_by_move(home: Folder) -> bool:
    if home.path.name != home.uuid:
        return not home.path.name.endswith("_del")
    notes = map(home.read_note, (folder.ARRIVING, folder.REPLACED_BY))
    return cold.under_way(home) or any(note is not None for note in notes)

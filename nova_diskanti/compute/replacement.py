"""The part of the driver that replaces the disks of a lost drive.

Each new file is made whole and claimed before its link is switched, in one step. So a
disk is either as it was or replaced, and a request that comes again finds which by the
file's name. With its link gone, nothing reads or deletes the old file.
"""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states
from nova.virt import driver as virt_driver
from nova.virt.libvirt import blockinfo
from oslo_log import log as logging

from nova_diskanti.cloud import disks, drives, replacements
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.replacements import Condition, DiskState, Journal, Request
from nova_diskanti.compute import (
    claims,
    disk_states,
    drive_claims,
    drive_io,
    endpoints,
    folder,
    inventory,
    tasks,
)
from nova_diskanti.compute.errors import HostError, writing
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.guests import is_deleted
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.new_disks import NewDiskDriver
from nova_diskanti.compute.recovery_journals import Journals
from nova_diskanti.compute.space import Need
from nova_diskanti.compute.sweep import reread
from nova_diskanti.model.spread import Disk

LOG = logging.getLogger(__name__)

#: The instance action that ``openstack server event list`` shows.
ACTION = "diskanti_replace_disk"
_AGAIN = "Run nova-diskanti recover again."


class Endpoint:
    target = replacements.TARGET

    def __init__(self, driver: "ReplacementDriver") -> None:
        self._driver = driver

    @endpoints.for_administrators
    def inspect(self, context: Any) -> Json:
        return dataclasses.asdict(self._driver.inspect_disks())

    @endpoints.for_administrators
    def check(self, context: Any, request: Json) -> None:
        self._driver.check_replacement(context, Request.from_json(request))

    @endpoints.for_administrators
    def begin(self, context: Any, request: Json) -> bool:
        return self._driver.begin_recovery(context, Request.from_json(request))

    @endpoints.for_administrators
    def replace(self, context: Any, request: Json) -> None:
        self._driver.replace_disks(context, Request.from_json(request))

    @endpoints.for_administrators
    def end(self, context: Any, server: str) -> None:
        self._driver.end_recovery(server)


class ReplacementDriver(NewDiskDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        self._journals = Journals(self._instances)

    def init_host(self, host: str) -> None:
        for uuid in self._journals.all():
            shutil.rmtree(self._journals.path / uuid, ignore_errors=True)
            with contextlib.suppress(exception.InstanceNotFound):
                one = reread(uuid)
                # Nova clears the task state of any other.
                if (one.vm_state, one.task_state) == (
                    vm_states.SOFT_DELETED,
                    tasks.TASK,
                ):
                    one.task_state = None
                    one.save()
        super().init_host(host)

    def inspect_disks(self) -> replacements.HostState:
        found, journals = self._drives.refresh(), self._journals.all()
        reader = disk_states.Reader(found)
        by_server = {
            one.uuid: reader.read(one, journals.get(one.uuid, Journal()).staged)
            for one in folder.folders(self._instances)
            if one.path.name == one.uuid
        }
        working = [drive for drive in found if not drive.problem]
        full = [drive.id for drive in working if drive.is_full]
        return replacements.HostState(
            by_server, journals, [d.id for d in working], full
        )

    def check_replacement(self, context: Any, request: Request) -> Any:
        """Return the instance, unless the request would be refused once it stops."""
        instance = reread(request.server)
        if instance.deleted or instance.host != CONF.host:
            raise HostError("The server is deleted, or is on another host.")
        if why := replacements.blocker(instance):
            raise HostError(f"The server cannot be recovered, as {why}.")
        if self._folder(instance.uuid).incoming():
            raise HostError(
                "The server's last migration did not end, and its source may still "
                "have the disks. Hard reboot it, and run nova-diskanti audit."
            )
        due = disk_states.due(request, self._read_disks(request.server))
        if disks.ROOT in due and due[disks.ROOT].condition is not Condition.STAGED:
            self._require_image(context, instance, _image(instance, request))
        return instance

    def begin_recovery(self, context: Any, request: Request) -> bool:
        instance = self.check_replacement(context, request)
        journal = self._journals.read(instance.uuid)
        start = replacements.starts_again(instance, journal)
        self._note(instance.uuid, start=start)
        return start

    def replace_disks(self, context: Any, request: Request) -> None:
        uuid = request.server
        with self._tasks.held(uuid, replacements.AT_REST) as instance:
            if self._is_running(instance):
                raise HostError(f"The server's guest is still running. {_AGAIN}")
            try:
                with self._trash.deleting_unused(uuid), self._scratch(uuid) as scratch:
                    self._replace(context, instance, request, scratch)
            finally:
                # Nova accepts a delete at any time, and a link makes the folder again.
                if is_deleted(now := reread(uuid)):
                    self.delete_instance_files(now)

    def end_recovery(self, uuid: str) -> None:
        self._record_image(uuid)
        self._journals.drop(uuid)

    def _endpoints(self) -> list[Any]:
        return [*super()._endpoints(), Endpoint(self)]

    def _hard_reboot(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        """Whoever starts a server, a later run must not start it after they stop it."""
        super()._hard_reboot(context, instance, *args, **kwargs)
        if journal := self._journals.read(instance.uuid):
            if set(journal.staged) & set(self._folder(instance.uuid).plain()):
                self._note(instance.uuid, start=None)
            else:
                self.end_recovery(instance.uuid)

    def _replace(
        self, context: Any, instance: Any, request: Request, scratch: Folder
    ) -> None:
        uuid, inst_dir = instance.uuid, self._folder(instance.uuid)
        found = self._read_disks(uuid)
        due = disk_states.due(request, found)
        needs = self._needs(context, instance, request, found)
        lost = [name for name in due if due[name].condition is not Condition.STAGED]
        info = virt_driver.get_block_device_info(instance, instance.get_bdms())
        devices = blockinfo.get_disk_info(
            CONF.libvirt.virt_type, instance, instance.image_meta, info
        )
        made = {}
        for name in sorted(devices["mapping"].keys() & lost):
            file, where = scratch.path / f"new-{name}", "instances_path"
            if drive := request.drives.get(name):
                file = inst_dir.new_file(name, drive)
                where = drive_io.name(file.parent)
                self._trash.mark(file)
            scratch.link(name, file)
            with writing(name, where):
                if name == disks.ROOT:
                    image = _image(instance, request)
                    self._make_root(context, instance, scratch.path / name, image)
                else:
                    self._make_blank(context, instance, scratch.path / name, info)
                folder.sync(file)
                folder.sync(file.parent)
            made[name] = file
        self._drop_saved_memory(instance)
        self._leave_rescue(inst_dir)
        if not request.drives and not self.instance_exists(instance):
            self._define_guest(context, instance, devices, info)

        # The drive may have come back, or the server been deleted, in that time.
        disk_states.due(request, self._read_disks(uuid))
        if not self._tasks.holds(uuid):
            raise HostError(f"The server was deleted, or its state reset. {_AGAIN}")
        if request.drives:
            drive_claims.rewrite(uuid, self._node_uuid, needs)
        else:
            self._note(uuid, staged=sorted(request.disks))
        if request.image and disks.ROOT in made:
            self._note(uuid, image=request.image, old_root=due[disks.ROOT].file)
        if due:
            objects.InstanceAction.action_start(
                context, uuid, ACTION, want_result=False
            )
        for name in lost:
            self._switch(inst_dir, name, made.get(name))
        staged = request.drives.keys() & due.keys() - set(lost)
        inst_dir.place({n: request.drives[n] for n in staged}, self._trash.mark)
        self._record_image(uuid)

    def _read_disks(self, uuid: str) -> dict[str, DiskState]:
        staged = (self._journals.read(uuid) or Journal()).staged
        return disk_states.Reader(self._drives.refresh()).read(
            self._folder(uuid), staged
        )

    def _needs(
        self,
        context: Any,
        instance: Any,
        request: Request,
        found: Mapping[str, DiskState],
    ) -> list[tuple[str, Disk]]:
        """Return the claim for after the replacement. Raise if a new drive is unfit."""
        if not request.drives:
            return []
        held = self._allocations(context, instance)
        layout = claims.layout(context, instance, instance.flavor).as_claimed(
            drives.gb_by_drive(held), drives.dedicated(held)
        )
        where = {name: one.drive for name, one in found.items()} | dict(request.drives)
        needs = []
        for need, names in replacements.by_bundle(layout, where):
            if not names or not (drive := where[names[0]]):
                continue
            if request.drives.keys() & names:
                together = {name for name in where if where[name] == drive}
                has_class = self._drives.require(drive).drive_class
                if together != set(names) or need.drive_class not in (None, has_class):
                    raise HostError(
                        f"The server's disks or the drives have changed. {_AGAIN}"
                    )
                self._require_space({drive: Need(need.gb, 0)})
            needs.append((inventory.provider_uuid(self._node_uuid, drive), need))
        return needs

    def _switch(self, inst_dir: Folder, name: str, file: Path | None) -> None:
        """Put a file in the place of a link; none for a disk that the flavor lacks."""
        link = inst_dir.path / name
        old = drive_io.resolve(link)
        self._trash.keep(link.readlink())
        if file is None:
            link.unlink()
        elif folder.owner(file):
            inst_dir.link(name, file)
        else:
            file.replace(link)
        folder.sync(inst_dir.path)
        LOG.warning(
            "Replaced the lost %s by %s. Its old file is neither used nor deleted: %s",
            name,
            drive_io.resolve(link),
            old,
            instance_uuid=inst_dir.uuid,
        )

    def _record_image(self, uuid: str) -> None:
        """Once a root from another image is in place, make that the server's image."""
        journal = self._journals.read(uuid)
        root = self._folder(uuid).path / disks.ROOT
        if not journal or not journal.image:
            return
        if str(drive_io.resolve(root)) != journal.old_root:
            with contextlib.suppress(exception.InstanceNotFound):
                instance = objects.Instance.get_by_uuid(
                    nova_context.get_admin_context(), uuid, ["system_metadata"]
                )
                instance.image_ref = journal.image
                instance.system_metadata["image_base_image_ref"] = journal.image
                instance.save()
        self._note(uuid, image=None)

    def _note(self, uuid: str, **changes: Any) -> None:
        journal = self._journals.read(uuid) or Journal()
        self._journals.write(uuid, dataclasses.replace(journal, **changes))

    @contextlib.contextmanager
    def _scratch(self, uuid: str) -> Iterator[Folder]:
        """Yield a folder for the links through which the new files are made."""
        self._note(uuid)
        scratch = Folder(self._journals.path, uuid)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch.path, ignore_errors=True)


def _image(instance: Any, request: Request) -> str:
    """A shelved server's root is in Glance, until its unshelve deletes that copy."""
    is_shelved = instance.vm_state == vm_states.SHELVED
    shelved = is_shelved and instance.system_metadata.get("shelved_image_id")
    return str(request.image or shelved or instance.image_ref)

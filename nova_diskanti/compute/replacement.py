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

from nova import objects
from nova.compute import vm_states
from nova.virt import driver as virt_driver
from nova.virt.libvirt import blockinfo
from oslo_log import log as logging

from nova_diskanti.cloud import disks, drive_moves, replacements
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.replacements import Condition, DiskState, Journal, Request
from nova_diskanti.compute import (
    disk_states,
    drive_io,
    endpoints,
    folder,
)
from nova_diskanti.compute.errors import HostError, writing
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.guests import is_deleted
from nova_diskanti.compute.host import CONF
from nova_diskanti.compute.recoveries import RecoveryDriver
from nova_diskanti.compute.space import Need
from nova_diskanti.compute.sweep import reread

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


class ReplacementDriver(RecoveryDriver):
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
        move = self._mover.status(instance.uuid)
        if move and move.state is drive_moves.State.RUNNING:
            raise HostError(f"A move of the server's disks has not ended. {_AGAIN}")
        if self._folder(instance.uuid).incoming():
            raise HostError(
                "The server's last migration did not end, and its source may still "
                "have the disks. Hard reboot it, and run nova-diskanti audit."
            )
        due = disk_states.due(request, self._read_disks(request.server))
        if disks.ROOT in due and due[disks.ROOT].condition is not Condition.STAGED:
            self._require_image(context, instance, _image(instance, request))
            if request.image and not instance.flavor.root_gb:
                self._require_claim_for(context, instance, request.image)
        return instance

    def begin_recovery(self, context: Any, request: Request) -> bool:
        instance = self.check_replacement(context, request)
        journal = self._journals.read(instance.uuid)
        start = replacements.starts_again(instance, journal)
        self._journals.update(instance.uuid, start=start)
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

    def _endpoints(self) -> list[Any]:
        return [*super()._endpoints(), Endpoint(self)]

    def _replace(
        self, context: Any, instance: Any, request: Request, scratch: Folder
    ) -> None:
        uuid, inst_dir = instance.uuid, self._folder(instance.uuid)
        found = self._read_disks(uuid)
        due = disk_states.due(request, found)
        where = {name: one.drive for name, one in found.items()} | dict(request.drives)
        self._require_drives(instance, request, where)
        lost = [name for name in due if due[name].condition is not Condition.STAGED]
        info = virt_driver.get_block_device_info(instance, instance.get_bdms())
        devices = blockinfo.get_disk_info(
            CONF.libvirt.virt_type, instance, instance.image_meta, info
        )
        made = {
            name: self._make(context, instance, request, name, scratch, info)
            for name in sorted(devices["mapping"].keys() & lost)
        }
        self._drop_saved_memory(instance)
        self._leave_rescue(inst_dir)
        if not request.drives and not self.instance_exists(instance):
            self._define_guest(context, instance, devices, info)

        # The drive may have come back, or the server been deleted, in that time.
        disk_states.due(request, self._read_disks(uuid))
        if not self._tasks.holds(uuid):
            raise HostError(f"The server was deleted, or its state reset. {_AGAIN}")
        if request.image and disks.ROOT in made:
            old_root = due[disks.ROOT].file
            self._journals.update(uuid, image=request.image, old_root=old_root)
        self._journals.update(uuid, switching=True)
        if request.drives:
            self._claim(instance, where)
        else:
            self._journals.update(uuid, staged=sorted(request.disks))
        if due:
            objects.InstanceAction.action_start(
                context, uuid, ACTION, want_result=False
            )
        for name in lost:
            self._switch(inst_dir, name, made.get(name))
        staged = request.drives.keys() & due.keys() - set(lost)
        inst_dir.place({n: request.drives[n] for n in staged}, self._trash.mark)
        self._follow_links(instance)

    def _make(
        self,
        context: Any,
        instance: Any,
        request: Request,
        name: str,
        scratch: Folder,
        block_device_info: Any,
    ) -> Path:
        """Make a disk's new file, which is deleted unless it gets a link."""
        link = scratch.path / name
        file, drive_name = scratch.path / f"new-{name}", "instances_path"
        if drive := request.drives.get(name):
            file = self._folder(instance.uuid).new_file(name, drive)
            drive_name = drive_io.name(file.parent)
            self._trash.mark(file)
        scratch.link(name, file)
        with writing(name, drive_name):
            if name == disks.ROOT:
                self._make_root(context, instance, link, _image(instance, request))
            else:
                self._make_blank(context, instance, link, block_device_info)
            folder.sync(file)
            folder.sync(file.parent)
        return file

    def _read_disks(self, uuid: str) -> dict[str, DiskState]:
        staged = (self._journals.read(uuid) or Journal()).staged
        return disk_states.Reader(self._drives.refresh()).read(
            self._folder(uuid), staged
        )

    def _require_claim_for(self, context: Any, instance: Any, image: str) -> None:
        """A root that its flavor does not size is as large as its image."""
        meta = objects.ImageMeta.from_image_ref(context, self._image_api, image)
        needed = disks.layout(instance.flavor, instance.get_bdms(), image=meta).sizes[0]
        if needed > (claimed := self._claimed_layout(instance).sizes[0]):
            raise HostError(
                f"With image {image}, the root's drive would hold {needed} GB where "
                f"the server has {claimed} GB. Name a smaller image."
            )

    def _require_drives(
        self, instance: Any, request: Request, where: Mapping[str, str | None]
    ) -> None:
        """Raise unless each new drive works, and suits the disks planned for it."""
        layout = self._claimed_layout(instance)
        for need, names in replacements.by_bundle(layout, where):
            for drive in {request.drives[n] for n in request.drives.keys() & names}:
                together = {name for name in where if where[name] == drive}
                has_class = self._drives.require(drive).drive_class
                if together != set(names) or need.drive_class not in (None, has_class):
                    raise HostError(
                        f"The server's disks or the drives have changed. {_AGAIN}"
                    )
                self._require_space({drive: Need(need.gb)})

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

    @contextlib.contextmanager
    def _scratch(self, uuid: str) -> Iterator[Folder]:
        """Yield a folder for the links through which the new files are made."""
        self._journals.update(uuid)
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

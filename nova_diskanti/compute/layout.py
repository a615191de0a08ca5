"""Telling an audit or another host where the disk files are."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import oslo_messaging as messaging
from nova import rpc
from oslo_utils import uuidutils

from nova_diskanti.cloud import layouts
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.layouts import Disk, DriveDetails, File, HostLayout, Leftover
from nova_diskanti.compute import drive_io, folder, space
from nova_diskanti.compute.drives import Drive, Drives
from nova_diskanti.compute.folder import Folder

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
#: An instance's disks by folder suffix, and then by name.
Files = dict[str, dict[str, File]]


class Endpoint:
    target = messaging.Target(version=layouts.FILES_VERSION)

    def __init__(self, instances: Path, drives: Drives) -> None:
        self._instances = instances
        self._drives = drives

    def layout(self, context: Any) -> dict[str, Any]:
        with drive_io.briefly():
            return read(self._instances, self._drives.refresh()).to_json()

    def files(self, context: Any, uuid: str) -> dict[str, Any]:
        with drive_io.briefly():
            by_suffix = files(self._instances, uuid)
        return {
            suffix: {disk: dataclasses.asdict(file) for disk, file in found.items()}
            for suffix, found in by_suffix.items()
        }


def server(host: str, endpoints: list[Any]) -> Any:
    """Return an RPC server, not yet started, on the cell's message bus."""
    target = messaging.Target(topic=layouts.TOPIC, server=host)
    return rpc.get_server(target, endpoints)


def files(instances: Path, uuid: str) -> Files:
    if not uuidutils.is_uuid_like(uuid):
        raise ValueError(f"{uuid!r} is not an instance's UUID")
    found: Files = {}
    # In this order, so that a revert's rename cannot hide them from both reads.
    for suffix in ("_resize", ""):
        inst_dir, found[suffix] = Folder(instances, uuid, suffix), {}
        with contextlib.suppress(FileNotFoundError):
            links = inst_dir.links()
            for disk in inst_dir.data_disks():
                file = links.get(disk, inst_dir.path / disk)
                found[suffix][disk] = File(file.name, drive_io.is_present(file))
    return found


def read(instances: Path, found: Iterable[Drive]) -> HostLayout:
    details = {drive.id: _details(drive) for drive in found}
    drives = {drive_io.resolve(instances / folder.REGISTRY / id): id for id in details}
    # Files are listed first: each has a link or a mark before it is made.
    listed = {}
    for path, drive_id in drives.items():
        try:
            listed[path] = sorted(drive_io.call(path, os.listdir, path))
        except drive_io.Hanging as error:
            late: dict[str, Any] = {"reason": Reason.HANGING.value}
            late["problem"] = details[drive_id].problem or error.strerror
            details[drive_id] = dataclasses.replace(details[drive_id], **late)
        except OSError:
            continue
    named = set(map(drive_io.resolve, (instances / folder.MARKS).glob("*")))

    folders, disks, leftovers = {}, {}, []
    for inst_dir in folder.folders(instances):
        try:
            named |= set(map(drive_io.resolve, inst_dir.files()))
            own = _disks(inst_dir, drives)
        except FileNotFoundError:
            continue  # Nova is renaming or deleting it; the audit sees that task.
        if not own:
            continue
        if inst_dir.path.name == inst_dir.uuid:
            folders[inst_dir.uuid], disks[inst_dir.uuid] = str(inst_dir.path), own
        else:
            leftovers.append(Leftover(str(inst_dir.path), inst_dir.uuid))
    for path, names in listed.items():
        for name in names:
            if name != folder.PROBE and path / name not in named:
                owner = _UUID.search(name)
                leftovers.append(Leftover(str(path / name), owner and owner[0]))
    ids = [drives[path] for path in listed]
    return HostLayout(folders, disks, leftovers, ids, details)


def _details(drive: Drive) -> DriveDetails:
    full = f"{drive.mount} has {space.gigabytes(drive.free_bytes)} free"
    return DriveDetails(
        str(drive.mount),
        drive.device,
        drive.serial,
        drive.drive_class,
        drive.space.size,
        drive.space.free,
        drive.space.size - drive.space.usable,
        drive.reason.value if drive.reason else None,
        full if drive.is_full else drive.problem,
    )


def _disks(inst_dir: Folder, drives: dict[Path, str]) -> dict[str, Disk]:
    """Follow each link to its end, as an operator may have redirected it."""
    # The guest's next start links the files that a migration sent and did not link.
    files = next(iter(inst_dir.incoming()), {})
    files |= {name: inst_dir.path / name for name in os.listdir(inst_dir.path)}
    ends = {name: drive_io.resolve(file) for name, file in files.items()}
    return {
        name: Disk(drives.get(end.parent), drive_io.is_present(end))
        for name, end in ends.items()
        if folder.belongs_on_drive(name)
    }

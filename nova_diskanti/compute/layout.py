"""Telling an audit or another host where the disk files are. Nothing here writes."""

import contextlib
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import oslo_messaging as messaging
from nova import rpc
from oslo_utils import uuidutils

from nova_diskanti.cloud import layouts
from nova_diskanti.cloud.layouts import Disk, File, HostLayout, Leftover
from nova_diskanti.compute import folder
from nova_diskanti.compute.folder import Folder

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
#: An instance's disks by folder suffix, and then by name.
Files = dict[str, dict[str, File]]


class Endpoint:
    target = messaging.Target(version=layouts.FILES_VERSION)

    def __init__(self, instances: Path) -> None:
        self._instances = instances

    def layout(self, context: Any) -> dict[str, Any]:
        return read(self._instances).to_json()

    def files(self, context: Any, uuid: str) -> dict[str, Any]:
        return {
            suffix: {disk: dataclasses.asdict(file) for disk, file in found.items()}
            for suffix, found in files(self._instances, uuid).items()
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
                found[suffix][disk] = File(file.name, os.path.exists(file))
    return found


def read(instances: Path) -> HostLayout:
    registry = instances / folder.REGISTRY
    drives = {
        Path(os.path.realpath(link)): link.name
        for link in registry.iterdir()
        if uuidutils.is_uuid_like(link.name)
    }
    # Files are listed first: each has a link or a mark before it is made.
    listed = {path: names for path in drives if (names := _names(path)) is not None}
    named = {Path(os.path.realpath(m)) for m in (instances / folder.MARKS).glob("*")}

    folders, disks, leftovers = {}, {}, []
    for inst_dir in folder.folders(instances):
        try:
            named |= {Path(os.path.realpath(file)) for file in inst_dir.files()}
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
    return HostLayout(folders, disks, leftovers, [drives[path] for path in listed])


def _disks(inst_dir: Folder, drives: dict[Path, str]) -> dict[str, Disk]:
    """Follow each link to its end, as an operator may have redirected it."""
    # The guest's next start links the files that a migration sent and did not link.
    files = next(iter(inst_dir.incoming()), {})
    files |= {name: inst_dir.path / name for name in _names(inst_dir.path) or ()}
    ends = {name: Path(os.path.realpath(file)) for name, file in files.items()}
    return {
        name: Disk(drives.get(end.parent), os.path.exists(end))
        for name, end in ends.items()
        if folder.belongs_on_drive(name)
    }


def _names(path: Path) -> list[str] | None:
    try:
        return sorted(os.listdir(path))
    except OSError:
        return None

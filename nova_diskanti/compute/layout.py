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


def server(host: str, instances: Path) -> Any:
    """Return an RPC server, not yet started, on the cell's message bus."""
    target = messaging.Target(topic=layouts.TOPIC, server=host)
    return rpc.get_server(target, [Endpoint(instances)])


def files(instances: Path, uuid: str) -> dict[str, dict[str, File]]:
    """Return an instance's disks by folder suffix, and then by name."""
    if not uuidutils.is_uuid_like(uuid):
        raise ValueError(f"{uuid!r} is not an instance's UUID")
    found: dict[str, dict[str, File]] = {}
    # In this order, so that a revert's rename cannot hide them from both looks.
    for suffix in ("_resize", ""):
        home, found[suffix] = Folder(instances, uuid, suffix), {}
        with contextlib.suppress(FileNotFoundError):
            links = home.links()
            for disk in home.data_disks():
                file = links.get(disk, home.path / disk)
                found[suffix][disk] = File(file.name, os.path.exists(file))
    return found


def read(instances: Path) -> HostLayout:
    registry = instances / folder.REGISTRY
    drives = {
        Path(os.path.realpath(link)): link.name
        for link in registry.iterdir()
        if uuidutils.is_uuid_like(link.name)
    }
    # Before the links are read, as a file is named by a link or a mark from its start.
    listed = {path: names for path in drives if (names := _names(path)) is not None}
    named = {Path(os.path.realpath(m)) for m in (instances / folder.MARKS).glob("*")}

    folders, disks, leftovers = {}, {}, []
    for home in folder.folders(instances):
        try:
            named |= {Path(os.path.realpath(file)) for file in home.files()}
            own = _disks(home, drives)
        except FileNotFoundError:
            continue  # Nova is at work on it, as the audit will see.
        if not own:
            continue
        if home.path.name == home.uuid:
            folders[home.uuid], disks[home.uuid] = str(home.path), own
        else:
            leftovers.append(Leftover(str(home.path), home.uuid))
    for path, names in listed.items():
        for name in names:
            if name != folder.PROBE and path / name not in named:
                owner = _UUID.search(name)
                leftovers.append(Leftover(str(path / name), owner and owner[0]))
    return HostLayout(folders, disks, leftovers, [drives[path] for path in listed])


def _disks(home: Folder, drives: dict[Path, str]) -> dict[str, Disk]:
    """Follow each link to its end, as an operator may have redirected it."""
    # What a move sent and Nova did not link is taken up by the next start.
    files = next(iter(home.incoming()), {})
    files |= {name: home.path / name for name in _names(home.path) or ()}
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

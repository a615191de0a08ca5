"""The disks' part of a cold migration or a resize.

The source writes each disk straight to its drive on the destination. Nothing is
staged in the instance folder, and a drive that cannot take its disk fails the
migration while the instance still belongs to the source.
"""

import json
import os
import re
import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oslo_concurrency import processutils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.compute import drive_io, folder
from nova_diskanti.compute.errors import (
    DiskMissing,
    DriveError,
    as_drive_error,
    writing,
)
from nova_diskanti.compute.folder import MANIFESTS, Folder
from nova_diskanti.compute.transport import Destination, fills_holes

LOG = logging.getLogger(__name__)

#: One of the entries in which Nova describes an instance's disks to the destination.
DiskInfo = dict[str, Any]
#: Ends the name of the file beside a manifest that has its files' sizes.
_SIZES = ".sizes"
_PROBE_BYTES = 8192
_RETRY = "Check the drives and SSH, hard reboot the server if in ERROR, then try again."


def name(info: DiskInfo) -> str:
    return os.path.basename(info["path"])


def holds_data(info: DiskInfo) -> bool:
    """Say whether we must send a disk. Nova remakes swap, and sends config drives."""
    return folder.belongs_on_drive(name(info)) and name(info) != disks.SWAP


def bytes_to_send(infos: Sequence[DiskInfo], host: str | None) -> dict[str, int]:
    """Return the space that each disk takes once it is copied to a host."""
    return {
        name(info): int(
            info["virt_disk_size"]
            if info["type"] == "raw" and fills_holes(host)
            else info["disk_size"]
        )
        for info in filter(holds_data, infos)
    }


class Transfer:
    """Sends one instance's disks to the destination host.

    With no ``drives``, they go into the destination's instance folder as plain
    files, which is what stock Nova expects. ``names`` has the drives' mount points.
    """

    def __init__(
        self,
        inst_dir: Folder,
        infos: Sequence[DiskInfo],
        drives: Mapping[str, str],
        destination: Destination,
        names: Mapping[str, str] | None = None,
    ) -> None:
        self._names = {drive: drive for drive in drives.values()} | dict(names or {})
        self._home = inst_dir
        self._infos = [info for info in infos if holds_data(info)]
        self._drives = drives
        self._destination = destination
        self._started: list[Path] = []
        self.files = {
            disk: inst_dir.new_file(disk, drives[disk])
            for disk in map(name, self._infos)
            if drives
        }

    def check(self) -> None:
        """Try each drive, so that a bad one is found before the guest is stopped."""
        for drive_id in sorted(set(self._drives.values())):
            probe = self._home.instances / folder.REGISTRY / drive_id / folder.PROBE
            try:
                with as_drive_error(
                    f"Cannot write to drive {self._names[drive_id]} of the destination "
                    "host. Check that drive and SSH to the host, then try again."
                ):
                    # An empty file takes no block, and so fits on a full drive.
                    self._destination.write(secrets.token_hex(_PROBE_BYTES // 2), probe)
            except DriveError:
                self._destination.discard(probe)
                raise
            self._destination.discard(probe)

    @as_drive_error(f"Cannot send the disks to the destination host. {_RETRY}")
    def send(self, source: Path) -> list[DiskInfo]:
        """Copy the disks in a folder. Return what receive() needs to find them."""
        sizes = {name(i): (source / name(i)).stat().st_size for i in self._infos}
        if self.files:
            files = {disk: self._relative(file) for disk, file in self.files.items()}
            # The sizes are not JSON, so that an older driver ignores them.
            lines = (f"{file.name} {sizes[d]}\n" for d, file in self.files.items())
            manifest = self._home.new_manifest()
            self._destination.write(json.dumps(files), manifest)
            self._destination.write("".join(lines), Path(f"{manifest}{_SIZES}"))
        sent = []
        for info in self._infos:
            disk = name(info)
            target = self.files.get(disk, self._home.path / disk)
            if self.files:
                self._started.append(target)
            where = f"drive {self._names[target.parent.name]} of " if self.files else ""
            with as_drive_error(f"Cannot copy {disk} to {where}the new host. {_RETRY}"):
                self._destination.copy(source / disk, target, info["type"] == "raw")
            receipt = {"file": self._relative(target), "bytes": sizes[disk]}
            sent.append({**info, "diskanti": receipt})
        return sent

    def delete_sent(self) -> bool:
        """Delete the files sent to drives, and say whether all could be deleted."""
        left = [file for file in self._started if not self._destination.discard(file)]
        return not left

    def _relative(self, file: Path) -> str:
        return str(file.relative_to(self._home.instances))


def receive(inst_dir: Folder, infos: Sequence[DiskInfo], sparse: bool) -> None:
    """Link the disks that were sent, or raise DiskMissing.

    Nova would put a blank disk in the place of a missing one and report success.
    """
    on_drives = {}
    for info in filter(holds_data, infos):
        # Stock Nova adds no such key, and sends to the instance folder.
        sent = info.get("diskanti", {})
        file = inst_dir.instances / sent["file"] if sent else inst_dir.path / name(info)
        _require_complete(name(info), file, sent.get("bytes"))
        if sparse and info["type"] == "raw":
            # scp fills holes. Not every file system can make them again.
            processutils.trycmd("fallocate", "--dig-holes", str(file))
        with writing(name(info), drive_io.name(file.parent)):
            folder.sync(file)
            folder.sync(file.parent)
        if file.parent != inst_dir.path:
            on_drives[name(info)] = file
    _link(inst_dir, on_drives)


def recover(inst_dir: Folder) -> None:
    """Finish linking or renaming the disks of an interrupted migration.

    Only for an instance that belongs to this host, which proves that the source
    had finished, or that the migration was being reverted.
    """
    resize_dir = Folder(inst_dir.instances, inst_dir.uuid, "_resize")
    if resize_dir.has_disks() and not inst_dir.has_disks():
        shutil.rmtree(inst_dir.path, ignore_errors=True)
        resize_dir.path.rename(inst_dir.path)
    for latest in inst_dir.incoming()[:1]:
        lines = "".join(f.read_text() for f in inst_dir.path.glob(MANIFESTS + _SIZES))
        sizes = {file: int(n) for file, n in re.findall(r"(\S+) (\d+)\n", lines)}
        unlinked = {
            d: f for d, f in latest.items() if not os.path.lexists(inst_dir.path / d)
        }
        for disk, file in unlinked.items():
            _require_complete(disk, file, sizes.get(file.name))
        if latest.keys() <= {disks.ROOT}:
            inst_dir.write_note(folder.NEW_EPHEMERAL)
        _link(inst_dir, unlinked)


def _require_complete(disk: str, file: Path, sent: int | None) -> None:
    size = drive_io.call(file, os.path.getsize, file) if drive_io.exists(file) else 0
    if not size or sent not in (None, size):
        raise DiskMissing(
            f"{disk} did not arrive complete, or its drive is missing. The source host "
            "still has it: run nova-diskanti audit to find the folder. The missing or "
            f"incomplete file is {file}."
        )


def _link(inst_dir: Folder, files: Mapping[str, Path]) -> None:
    for disk, file in files.items():
        inst_dir.link(disk, file)
    inst_dir.drop_manifests()


def is_receiving(inst_dir: Folder) -> bool:
    """Say whether a migration has begun to send to a folder, and has not finished."""
    return any(inst_dir.path.glob(MANIFESTS)) or _has_no_guest(inst_dir)


def discard_received(inst_dir: Folder) -> None:
    """Drop what was received from a migration that failed at its source."""
    inst_dir.drop_manifests()
    if _has_no_guest(inst_dir):
        LOG.info("Removing %s, which a failed migration left.", inst_dir.path)
        shutil.rmtree(inst_dir.path)


def _has_no_guest(inst_dir: Folder) -> bool:
    """Say whether a folder holds at most what Nova sends ahead of the disks."""
    try:
        return set(os.listdir(inst_dir.path)) <= {"disk.info", "disk.config"}
    except FileNotFoundError:
        return False

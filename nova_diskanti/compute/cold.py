"""The disks' part of a cold migration or a resize.

The source writes each disk straight to its drive on the destination. Nothing is
staged in the instance folder, and a drive that cannot take its disk fails the move
while the instance still belongs to the source.
"""

import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oslo_concurrency import processutils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.compute import folder
from nova_diskanti.compute.errors import DiskMissing, DriveError
from nova_diskanti.compute.folder import MANIFESTS, Folder
from nova_diskanti.compute.transport import Destination

LOG = logging.getLogger(__name__)

#: One of the entries in which Nova describes an instance's disks to the destination.
DiskInfo = dict[str, Any]
#: Ends the name of the file beside a manifest that has its files' sizes.
_SIZES = ".sizes"


def name(info: DiskInfo) -> str:
    return os.path.basename(info["path"])


def holds_data(info: DiskInfo) -> bool:
    """Swap is made anew by the destination, and Nova copies the config drive."""
    return folder.belongs_on_drive(name(info)) and name(info) != disks.SWAP


class Departure:
    """One instance's disks on their way out.

    With no ``drives``, they go into the destination's instance folder as plain
    files, which is what stock Nova expects.
    """

    def __init__(
        self,
        home: Folder,
        infos: Sequence[DiskInfo],
        drives: Mapping[str, str],
        destination: Destination,
    ) -> None:
        self._home = home
        self._infos = [info for info in infos if holds_data(info)]
        self._drives = drives
        self._destination = destination
        self._begun: list[Path] = []
        self.files = {
            disk: home.new_file(disk, drives[disk])
            for disk in map(name, self._infos)
            if drives
        }

    def check(self) -> None:
        """Try each drive, so that a bad one is found before the guest is stopped."""
        for drive_id in sorted(set(self._drives.values())):
            probe = self._home.instances / folder.REGISTRY / drive_id / folder.PROBE
            try:
                self._destination.write("", probe)
            except processutils.ProcessExecutionError as error:
                raise DriveError(
                    f"cannot write to drive {drive_id} of the destination: "
                    f"{(error.stderr or '').strip()}"
                ) from error
            self._destination.discard(probe)

    def send(self, source: Path) -> list[DiskInfo]:
        """Copy the disks in a folder. Return what receive() needs to find them."""
        sizes = {name(i): (source / name(i)).stat().st_size for i in self._infos}
        if self.files:
            files = {disk: self._relative(file) for disk, file in self.files.items()}
            # The sizes are not JSON, so that an older driver passes over them.
            lines = (f"{file.name} {sizes[d]}\n" for d, file in self.files.items())
            manifest = self._home.new_manifest()
            self._destination.write(json.dumps(files), manifest)
            self._destination.write("".join(lines), Path(f"{manifest}{_SIZES}"))
        sent = []
        for info in self._infos:
            disk = name(info)
            target = self.files.get(disk, self._home.path / disk)
            if self.files:
                self._begun.append(target)
            self._destination.copy(source / disk, target, info["type"] == "raw")
            receipt = {"file": self._relative(target), "bytes": sizes[disk]}
            sent.append({**info, "diskanti": receipt})
        return sent

    def recall(self) -> bool:
        """Take back what was sent to drives, and say whether all of it went."""
        left = [file for file in self._begun if not self._destination.discard(file)]
        return not left

    def _relative(self, file: Path) -> str:
        return str(file.relative_to(self._home.instances))


def receive(home: Folder, infos: Sequence[DiskInfo], sparse: bool) -> None:
    """Link the disks that were sent, or raise DiskMissing.

    Nova would put a blank disk in the place of a missing one and report success.
    """
    arrived = {}
    for info in filter(holds_data, infos):
        # Stock Nova says nothing more, and sends to the instance folder.
        sent = info.get("diskanti", {})
        file = home.instances / sent["file"] if sent else home.path / name(info)
        _require_whole(name(info), file, sent.get("bytes"))
        if sparse and info["type"] == "raw":
            # scp fills holes. Not every file system can make them again.
            processutils.trycmd("fallocate", "--dig-holes", str(file))
        folder.sync(file)
        folder.sync(file.parent)
        arrived[name(info)] = file
    _link(home, {d: file for d, file in arrived.items() if file.parent != home.path})


def recover(home: Folder) -> None:
    """Give a folder the disks that a move was cut short of linking or renaming.

    Only for an instance that belongs to this host, which proves that the source
    had finished, or that the move was being undone.
    """
    aside = Folder(home.instances, home.uuid, "_resize")
    if aside.has_disks() and not home.has_disks():
        shutil.rmtree(home.path, ignore_errors=True)
        aside.path.rename(home.path)
    for latest in home.incoming()[:1]:
        lines = "".join(f.read_text() for f in home.path.glob(MANIFESTS + _SIZES))
        sizes = {file: int(n) for file, n in re.findall(r"(\S+) (\d+)\n", lines)}
        unlinked = {
            d: f for d, f in latest.items() if not os.path.lexists(home.path / d)
        }
        for disk, file in unlinked.items():
            _require_whole(disk, file, sizes.get(file.name))
        if latest.keys() <= {disks.ROOT}:
            home.write_note(folder.NEW_EPHEMERAL)
        _link(home, unlinked)


def _require_whole(disk: str, file: Path, sent: int | None) -> None:
    size = file.stat().st_size if os.path.exists(file) else 0
    if not size or sent not in (None, size):
        raise DiskMissing(
            f"{disk} did not arrive whole at {file}, or its drive is gone. The source "
            "host still has it; nova-diskanti audit names the folder."
        )


def _link(home: Folder, files: Mapping[str, Path]) -> None:
    for disk, file in files.items():
        home.link(disk, file)
    home.drop_manifests()


def under_way(home: Folder) -> bool:
    """Say whether a move has begun to fill a folder, and has not been received."""
    return any(home.path.glob(MANIFESTS)) or _has_no_guest(home)


def abandon(home: Folder) -> None:
    """Give up what was sent for a move that failed at its source."""
    home.drop_manifests()
    if _has_no_guest(home):
        LOG.info("Removing what a failed move of instance %s sent.", home.uuid)
        shutil.rmtree(home.path)


def _has_no_guest(home: Folder) -> bool:
    """Say whether a folder holds at most what Nova sends ahead of the disks."""
    try:
        return set(os.listdir(home.path)) <= {"disk.info", "disk.config"}
    except FileNotFoundError:
        return False

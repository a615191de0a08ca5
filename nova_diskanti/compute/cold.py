"""The disks' part of a cold migration or a resize.

The source writes each disk straight to its drive on the destination. Nothing is
staged in the instance folder, and a drive that cannot take its disk fails the move
while the instance still belongs to the source.
"""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from oslo_concurrency import processutils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.compute import folder
from nova_diskanti.compute.drives import DriveError
from nova_diskanti.compute.folder import MANIFESTS, DiskMissing, Folder
from nova_diskanti.compute.transport import Destination

LOG = logging.getLogger(__name__)

#: One of the entries in which Nova describes an instance's disks to the destination.
DiskInfo = dict[str, Any]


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
        if self.files:
            files = {disk: self._relative(file) for disk, file in self.files.items()}
            self._destination.write(json.dumps(files), self._home.new_manifest())
        sent = []
        for info in self._infos:
            disk = name(info)
            target = self.files.get(disk, self._home.path / disk)
            if self.files:
                self._begun.append(target)
            self._destination.copy(source / disk, target, info["type"] == "raw")
            size = (source / disk).stat().st_size
            receipt = {"file": self._relative(target), "bytes": size}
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
        size = file.stat().st_size if os.path.exists(file) else 0
        if not size or size != sent.get("bytes", size):
            raise DiskMissing(
                f"{name(info)} did not arrive whole at {file}; the source host still "
                f"has it in {home.path}_resize"
            )
        if sparse and info["type"] == "raw":
            # scp fills holes. Not every file system can make them again.
            processutils.trycmd("fallocate", "--dig-holes", str(file))
        folder.sync(file)
        folder.sync(file.parent)
        arrived[name(info)] = file
    for disk, file in arrived.items():
        if file.parent != home.path:
            home.link(disk, file)
    home.drop_manifests()


def adopt(home: Folder) -> None:
    """Link what was sent for a move that Nova gave up just before receive().

    Only for an instance that belongs to this host, which proves that the source
    had finished.
    """
    for latest in home.incoming()[:1]:
        for disk, file in latest.items():
            if not os.path.lexists(home.path / disk):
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

"""Trying one drive with a real write, and measuring its space.

All of it may hang, so it runs in a thread of ``drive_io``, and keeps to its rules.
"""

import contextlib
import errno
import os
import tempfile
import uuid
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from nova_diskanti.compute import devices, drive_io, folder
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.folder import Folder

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_FAILURES = (errno.EROFS, errno.EIO, errno.EUCLEAN)
_BLOCK = 4096


@dataclass(frozen=True)
class Space:
    """A file system's bytes, without those that it keeps for root."""

    size: int = 0
    free: int = 0
    #: What the disks that have an allocation take so far.
    disks: int = 0

    @property
    def usable(self) -> int:
        """What disks have or can get. Cloned files count their blocks twice."""
        return min(self.size, self.free + self.disks)


@dataclass(frozen=True)
class Result:
    folder: Path
    hardware: devices.Hardware
    space: Space
    #: Why the write failed, unless that was for lack of space.
    error: OSError | None


def run(mount: Path, names: Collection[str], instances: Path) -> Result:
    """Probe the drive on these devices, and make its folder the first time."""
    home, hardware = _folder(mount), devices.describe(mount, names)
    try:
        has_space = _write(home)
        disks = _taken_by_disks(home, instances)
        usage = os.statvfs(home)
    except OSError as error:
        return Result(home, hardware, Space(), error)
    size = (usage.f_blocks - (usage.f_bfree - usage.f_bavail)) * usage.f_frsize
    # A quota, the inodes or a thin volume can run out while blocks look free.
    free = usage.f_bavail * usage.f_frsize if has_space else 0
    return Result(home, hardware, Space(size, free, disks), None)


def has_failed(drive: Path) -> bool:
    """Say whether a drive is read-only or gives I/O errors. Raises Hanging."""
    try:
        drive_io.call(drive, _write, drive)
    except drive_io.Hanging:
        raise
    except OSError as error:
        return error.errno in _FAILURES
    return False


def _write(home: Path) -> bool:
    """Write through to the device, and say whether there was space for a file.

    Without the sync, ext4 with no journal takes writes long after its device has died.
    """
    try:
        with tempfile.TemporaryFile(dir=home, buffering=0) as file:
            file.write(os.urandom(_BLOCK))
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
    else:
        return True
    # A full drive can die too. This write takes no new block on most file systems.
    try:
        os.utime(home)
        folder.sync(home)
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
    return False


def _taken_by_disks(home: Path, instances: Path) -> int:
    """Sum the files in use or being made. Kept and orphaned ones have no allocation."""
    taken = 0
    for name in os.listdir(home):
        if file := folder.file_behind(home / name):
            with contextlib.suppress(FileNotFoundError):
                blocks = (home / name).lstat().st_blocks
                taken += blocks * 512 * _is_allocated(file, instances)
    return taken


def _is_allocated(file: Path, instances: Path) -> bool:
    if os.path.islink(instances / folder.MARKS / file.name):
        return True
    folders = (Folder(instances, str(folder.owner(file)), s) for s in folder.SUFFIXES)
    try:
        return any(file.name == f.name for each in folders for f in each.files())
    except OSError:
        return True  # Nova is renaming the folder, which says nothing of the drive.


def _folder(mount: Path) -> Path:
    names = list(filter(drive_io.FOLDER.fullmatch, os.listdir(mount)))
    if len(names) > 1:
        raise DriveError(f"{mount} has several drive folders, {sorted(names)}")
    if names:
        return mount / names[0]
    home = mount / f"diskanti-{uuid.uuid4()}"
    # By dir_fd, so that an unmount just now cannot put it in the empty mount point.
    handle = os.open(mount, os.O_DIRECTORY)
    try:
        if devices.under(mount) is None:
            raise DriveError(f"nothing is mounted on {mount}")
        os.mkdir(home.name, 0o755, dir_fd=handle)
        os.fsync(handle)
    finally:
        os.close(handle)
    return home

"""This host's drives: which there are, and which of them can take a disk.

A drive is known by a folder on it, ``diskanti-<id>``, which holds its disks. The
id is thus stored in the file system, and a path into a drive that is not mounted
fails instead of leading into the empty mount point.

The *registry* has a link ``<id>`` to that folder for every drive ever seen. Paths
go through it, so they survive a change of mount point.
"""

import errno
import glob
import os
import tempfile
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from oslo_log import log as logging
from oslo_utils import units, uuidutils

from nova_diskanti.compute import devices
from nova_diskanti.compute.errors import DriveError

LOG = logging.getLogger(__name__)

_PREFIX = "diskanti-"


@dataclass(frozen=True)
class Drive:
    """A drive at one moment. With a ``problem``, it takes no new disk.

    A ``retired`` drive is not coming back: its mount point is no longer listed,
    or holds another drive. The sizes are 0 where they cannot be read.
    """

    id: str
    path: Path
    total_gb: int = 0
    free_bytes: int = 0
    problem: str | None = None
    retired: bool = False


class Drives:
    def __init__(self, patterns: Sequence[str], registry: Path) -> None:
        self._patterns = patterns
        self._registry = registry
        self._lock = threading.Lock()
        self._reported: set[str] = set()

    def start(self) -> None:
        """Register the listed drives, or raise DriveError with all that is wrong."""
        if not self._patterns:
            raise DriveError("[diskanti] drives is empty. List the mount points in it.")
        self._registry.mkdir(exist_ok=True)
        errors = [
            f"{pattern} is not an absolute path to an existing directory"
            for pattern in self._patterns
            if not _expand(pattern)
        ]
        with self._lock:
            errors += self._scan()[1].values()
        if errors:
            raise DriveError(
                f"Cannot use [diskanti] drives: {'; '.join(errors)}. Fix that, or "
                "leave the drive out of the list to start without it."
            )

    def refresh(self) -> list[Drive]:
        """Return every drive that this host has had, after registering any new one."""
        with self._lock:
            present, errors = self._scan()
            drives = [
                _measure(link) if link.name in present else _absent(link, errors)
                for link in sorted(self._registry.iterdir())
                if uuidutils.is_uuid_like(link.name)
            ]
            problems = {*errors.values()} | {
                drive.problem for drive in drives if drive.problem and not drive.retired
            }
            for problem in sorted(problems - self._reported):
                LOG.error(
                    "A drive takes no new disks: %s. Repair or remount it, or remove "
                    "it from [diskanti] drives.",
                    problem,
                )
            self._reported = problems
        return drives

    def require(self, drive_id: str) -> Drive:
        """Return a drive that can be written to now, or raise DriveError."""
        for drive in self.refresh():
            if drive.id == drive_id:
                if drive.problem:
                    raise DriveError(
                        f"Drive {drive_id} is unusable. Repair or remount it, then try "
                        f"again. Cause: {drive.problem}."
                    )
                return drive
        raise DriveError(
            f"This host has no drive {drive_id}. Mount it and list it in [diskanti] "
            "drives, then try again."
        )

    def _scan(self) -> tuple[set[str], dict[Path, str]]:
        """Register the listed drives. Return their ids, and the errors by mount."""
        mounts = [mount for pattern in self._patterns for mount in _expand(pattern)]
        # Of two mounts in conflict, keep the registered one: it may hold disks.
        known = {
            link.readlink().parent
            for link in self._registry.iterdir()
            if link.is_symlink()
        }
        ids: dict[str, Path] = {}
        owners: dict[str, Path] = {}
        errors = {}
        for mount in sorted(mounts, key=lambda mount: mount not in known):
            try:
                if (names := devices.under(mount)) is None:
                    raise DriveError(f"nothing is mounted on {mount}")
                if shared := sorted(names & owners.keys()):
                    pair = f"{owners[shared[0]]} and {mount}"
                    raise DriveError(f"{pair} are both on device {shared[0]}")
                folder = _folder(mount)
                if (drive_id := folder.name.removeprefix(_PREFIX)) in ids:
                    pair = f"{ids[drive_id]} and {mount}"
                    raise DriveError(f"{pair} both hold {folder.name}")
                self._register(drive_id, folder)
            except DriveError as error:
                errors[mount] = str(error)
            except OSError as error:
                errors[mount] = f"{mount} cannot be used ({error})"
            else:
                ids[drive_id] = mount
                owners.update(dict.fromkeys(names, mount))
        return set(ids), errors

    def _register(self, drive_id: str, folder: Path) -> None:
        link = self._registry / drive_id
        if not link.is_symlink() or link.readlink() != folder:
            pending = link.with_suffix(".new")
            pending.unlink(missing_ok=True)
            pending.symlink_to(folder)
            pending.replace(link)
            LOG.info("Drive %s is mounted on %s.", drive_id, folder.parent)


def has_failed(folder: Path) -> bool:
    """Say whether a folder's file system is read-only or gives I/O errors."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.errno in (errno.EROFS, errno.EIO)
    return False


def _expand(pattern: str) -> list[Path]:
    found = sorted(glob.glob(pattern)) if os.path.isabs(pattern) else []
    # The mount point of a failed drive may not even answer whether it is a folder.
    return [Path(os.path.realpath(path)) for path in found if not os.path.isfile(path)]


def _folder(mount: Path) -> Path:
    """Return the drive's folder, which is made the first time."""
    names = [
        name
        for name in os.listdir(mount)
        if name.startswith(_PREFIX) and uuidutils.is_uuid_like(name[len(_PREFIX) :])
    ]
    if len(names) > 1:
        raise DriveError(f"{mount} has several drive folders, {sorted(names)}")
    if names:
        return mount / names[0]
    folder = mount / f"{_PREFIX}{uuid.uuid4()}"
    # By dir_fd, so that an unmount just now cannot put it in the empty mount point.
    handle = os.open(mount, os.O_DIRECTORY)
    try:
        if devices.under(mount) is None:
            raise DriveError(f"nothing is mounted on {mount}")
        os.mkdir(folder.name, 0o755, dir_fd=handle)
        os.fsync(handle)
    finally:
        os.close(handle)
    return folder


def _measure(link: Path) -> Drive:
    mount, total_gb, free, problem = link.readlink().parent, 0, 0, None
    try:
        usage = os.statvfs(link)
        # Blocks that the file system keeps for root are of no use to a guest.
        blocks = usage.f_blocks - (usage.f_bfree - usage.f_bavail)
        total_gb = blocks * usage.f_frsize // units.Gi
        free = usage.f_bavail * usage.f_frsize
        # A file system that has failed does not always show as read-only.
        tempfile.TemporaryFile(dir=link).close()
    except OSError as error:
        # A full drive is usable: its disks can still be deleted and moved off.
        if error.errno != errno.ENOSPC:
            problem = f"{mount} cannot be written to ({error.strerror})"
    if not problem and not total_gb:
        problem = f"{mount} is smaller than 1 GB"
    return Drive(link.name, link, total_gb, free, problem)


def _absent(link: Path, errors: dict[Path, str]) -> Drive:
    mount = link.readlink().parent
    if mount in errors:
        return Drive(link.name, link, problem=errors[mount])
    problem = f"{mount} is no longer listed, or holds another drive"
    return Drive(link.name, link, problem=problem, retired=True)

"""Whether a server's disks can still be read. Nothing here writes."""

import contextlib
import errno
import mmap
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.replacements import Condition, DiskState, Request
from nova_diskanti.compute import drive_io
from nova_diskanti.compute.drives import Drive
from nova_diskanti.compute.errors import HostError
from nova_diskanti.compute.folder import Folder

_BLOCK = 4096
#: What a failed device or a damaged file system gives. No other error proves a loss.
_IO_ERRORS = (
    errno.EIO,
    errno.ENXIO,
    errno.ENODEV,
    errno.ENODATA,
    errno.EREMOTEIO,
    errno.EBADMSG,
    errno.EUCLEAN,
)


class Reader:
    """Reads disks at one moment, and waits at most once for a drive that hangs."""

    def __init__(self, drives: Iterable[Drive]) -> None:
        self._reasons = {drive.id: drive.reason for drive in drives}

    def read(
        self, inst_dir: Folder, staged: Iterable[str] = ()
    ) -> dict[str, DiskState]:
        found = {}
        for name in inst_dir.plain():
            condition = Condition.STAGED if name in staged else Condition.READABLE
            found[name] = DiskState(str(inst_dir.path / name), None, condition)
        for name in inst_dir.linked():
            file = drive_io.resolve(inst_dir.path / name)
            drive = drive_of(file)
            found[name] = DiskState(str(file), drive, self._condition(file, drive))
        return found

    def _condition(self, file: Path, drive: str | None) -> Condition:
        reason = self._reasons.get(drive or "")
        if reason is Reason.HANGING:
            return Condition.HANGING
        try:
            condition = drive_io.call(file, _try_to_read, file)
        except drive_io.Hanging:
            self._reasons[drive or ""] = Reason.HANGING
            return Condition.HANGING
        if condition is Condition.DELETED and not drive:
            # An operator's own link, which may lead into an empty mount point.
            return Condition.UNMOUNTED
        if condition is Condition.READABLE and reason is Reason.FAILED:
            return Condition.READ_ONLY
        return condition


def drive_of(path: Path) -> str | None:
    """Return the id of the drive that a disk's link leads to."""
    match = drive_io.FOLDER.fullmatch(drive_io.resolve(path).parent.name)
    return match[1] if match else None


def due(request: Request, found: Mapping[str, DiskState]) -> dict[str, DiskState]:
    """Return the disks still to replace, or raise if the plan no longer holds.

    A disk that is not proven lost must be just as the operator was shown it.
    """
    asked = {n: now for n, now in found.items() if _is_asked_for(request, n, now)}
    for name, now in sorted(found.items()):
        if name not in asked:
            is_fine = now.is_usable
        elif now == request.disks[name]:
            is_staged = now.condition is Condition.STAGED
            is_fine = is_staged or now.is_lost(request.assumed_lost)
        else:
            is_fine = now.is_lost(())
        if not is_fine:
            raise HostError(
                f"No disk was replaced, as {name} is {now.condition} now. Run "
                "nova-diskanti recover again."
            )
    return asked


def _is_asked_for(request: Request, name: str, now: DiskState) -> bool:
    return name in request.disks and request.disks[name].file == now.file


def _try_to_read(file: Path) -> Condition:
    try:
        # Through the folder's handle, so that an unmount just now is no deletion.
        drive = os.open(file.parent, os.O_DIRECTORY)
    except OSError as error:
        return Condition.IO_ERROR if error.errno in _IO_ERRORS else Condition.UNMOUNTED
    try:
        _read_first_block(drive, file.name)
    except FileNotFoundError:
        return Condition.DELETED
    except OSError as error:
        if error.errno in _IO_ERRORS:
            return Condition.IO_ERROR
    finally:
        os.close(drive)
    return Condition.READABLE


def _read_first_block(drive: int, name: str) -> None:
    """Read from the device: neither a hole nor the page cache says that it works."""
    try:
        handle = os.open(name, os.O_RDONLY | os.O_DIRECT, dir_fd=drive)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        handle = os.open(name, os.O_RDONLY, dir_fd=drive)
    try:
        offset = 0
        with contextlib.suppress(OSError):  # It is one hole.
            offset = os.lseek(handle, 0, os.SEEK_DATA) // _BLOCK * _BLOCK
        with mmap.mmap(-1, _BLOCK) as aligned:
            os.preadv(handle, [aligned], offset)
    finally:
        os.close(handle)

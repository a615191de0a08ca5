"""The driver's errors, worded for the server's fault.

Nova records only the class name of an error that has no ``format_message()``. It also
puts up to 100 characters of its own before a message, and cuts the result at 255. So a
message gives the disk or drive and the next step first, and paths and lists last.
"""

import contextlib
from collections.abc import Iterator

from oslo_concurrency import processutils

from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.disks import InvalidLayout
from nova_diskanti.compute.drive_io import Hanging
from nova_diskanti.exception import DiskantiError


class HostError(DiskantiError):
    """This host cannot carry out an operation."""

    def format_message(self) -> str:
        return str(self)


class DriveError(HostError):
    """A drive cannot be used."""


class DiskMissing(HostError):
    """A disk that holds an instance's data is not where it should be."""


def explain(error: Exception) -> str:
    """Return an error's message, with a next step if it comes from another package."""
    if isinstance(error, InvalidLayout):
        advice = "Cannot assign the disks to drives. Run nova-diskanti audit."
    elif isinstance(error, ApiError):
        advice = "Cannot read or claim the drives. Check Placement, then try again."
    elif isinstance(error, Hanging):
        return f"Drive {error.mount} does not answer. Check it, then try again."
    elif isinstance(error, OSError):
        advice = "Cannot use a file. Check instances_path and the drives, then retry."
    else:
        return str(error)
    return f"{advice} Cause: {error}"


@contextlib.contextmanager
def as_host_error() -> Iterator[None]:
    """Re-raise the errors of ``cloud`` and ``drive_io``, with ``format_message()``."""
    try:
        yield
    except (InvalidLayout, ApiError, Hanging) as error:
        raise HostError(explain(error)) from error


@contextlib.contextmanager
def as_drive_error(message: str) -> Iterator[None]:
    """Re-raise a failed file operation or command with ``message`` and its cause."""
    try:
        yield
    except (OSError, processutils.ProcessExecutionError) as error:
        cause = str(getattr(error, "stderr", None) or error).strip()
        raise DriveError(f"{message} Cause: {cause}") from error


def writing(disk: str, drive: str) -> contextlib.AbstractContextManager[None]:
    """Re-raise a failure to write a disk to the drive so named as a DriveError."""
    return as_drive_error(
        f"Cannot write {disk} to drive {drive}. Check that the drive is mounted "
        "and has free space, then try again."
    )

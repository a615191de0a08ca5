"""Whether a drive really has the space that Placement has promised of it.

Other files can fill a drive between two reports, so its host is asked again before
any guest is stopped for a move onto it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import nova.conf
from oslo_log import log as logging
from oslo_utils import units

from nova_diskanti.cloud import disks, host_calls
from nova_diskanti.compute import endpoints
from nova_diskanti.compute.drives import Drive
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.inventory import Usage

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_TARGET = host_calls.target("space")


class Need(NamedTuple):
    """What new disks need of one drive: their size, and what is written at once."""

    gb: int
    written_bytes: int = 0


def needs(
    layout: disks.Layout, drives: Mapping[str, str], written: Mapping[str, int]
) -> dict[str, Need]:
    """Sum by drive id. ``drives`` and ``written`` are by disk."""
    gb = {drives[b.disks[0]]: b.gb for b in layout.bundles if b.disks[0] in drives}
    at_once: dict[str, int] = defaultdict(int)
    for disk, drive in drives.items():
        at_once[drive] += written.get(disk, 0)
    return {drive: Need(gb.get(drive, 0), size) for drive, size in at_once.items()}


def require(drive: Drive, need: Need, usage: Usage | None) -> None:
    """Raise DriveError unless the drive has space. ``usage`` includes the need."""
    allocated = need.gb if usage is None or usage.dedicated else max(need.gb, usage.gb)
    options = CONF.diskanti
    usable = max(0, drive.usable_gb - options.drive_reserved_gb)
    capacity = int(usable * options.drive_allocation_ratio)
    written = need.written_bytes
    if CONF.preallocate_images == "space":
        written = max(written, need.gb * units.Gi)
    if drive.is_full or written > drive.free_bytes:
        cause = f"it has {gigabytes(drive.free_bytes)} free"
        cause += f" for {gigabytes(written)} of data" if not drive.is_full else ""
    # Placement answers for a drive that no other file has made smaller.
    elif allocated > capacity and drive.usable_gb < drive.total_gb:
        cause = f"other files leave {capacity} GB for {allocated} GB of disks"
    else:
        return
    raise DriveError(
        f"Drive {drive.mount} lacks space: {cause}. Free up space "
        "there, or try again for another drive."
    )


def gigabytes(size: int) -> str:
    return f"{size / units.Gi:,.1f} GB"


class Endpoint:
    """Answers the source of a cold migration."""

    target = _TARGET

    def __init__(self, require_space: Callable[[Mapping[str, Need]], None]) -> None:
        self._require_space = require_space

    @endpoints.for_administrators
    def require(self, context: Any, needs: dict[str, list[int]]) -> None:
        self._require_space({drive: Need(*one) for drive, one in needs.items()})


def require_on(context: Any, host: str, wanted: Mapping[str, Need]) -> None:
    """Raise DriveError if another host says that its drives cannot take the disks."""
    sent = {drive: list(need) for drive, need in wanted.items()}
    try:
        # The host bounds the wait for its drives, by an option of its own.
        host_calls.call(
            context.elevated(),
            host,
            _TARGET,
            "require",
            longest=CONF.long_rpc_timeout,
            needs=sent,
        )
    except (host_calls.HostTooOld, host_calls.NoAnswer) as error:
        LOG.info("Only a small file tries the destination's drives, as %s.", error)
    except host_calls.Refused as error:
        raise DriveError(str(error)) from error

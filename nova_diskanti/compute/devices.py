"""Which physical devices are under a mount point."""

import os
import stat
from pathlib import Path

import psutil

_SYSFS = Path("/sys/dev/block")


def under(mount: Path) -> frozenset[str] | None:
    """Return the names of the devices, or None if nothing is mounted there.

    Partitions and logical volumes are followed down to whole drives: two of them
    on one drive fail together, whatever their device numbers.
    """
    sources = {p.mountpoint: p.device for p in psutil.disk_partitions(all=True)}
    if str(mount) not in sources:
        return None
    try:
        # Btrfs gives each subvolume a number of its own, so ask the source first.
        source = os.stat(sources[str(mount)])
        number = source.st_rdev if stat.S_ISBLK(source.st_mode) else None
    except OSError:
        number = None
    number = number or mount.stat().st_dev
    return _whole(_SYSFS / f"{os.major(number)}:{os.minor(number)}")


def _whole(device: Path) -> frozenset[str]:
    device = device.resolve()
    if (device / "partition").exists():
        return _whole(device.parent)
    parts = [_whole(part) for part in device.glob("slaves/*")]
    return frozenset().union(*parts) or frozenset({device.name})

"""Which physical devices are under a mount point, and what sysfs says of them.

Nothing here reads the mounted file system, which may hang.
"""

import contextlib
import os
import re
import stat
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

_SYSFS = Path("/sys")
_MOUNTS = Path("/proc/self/mountinfo")
_SLOWEST_FIRST = ("hdd", "ssd", "nvme")
#: Where NVMe, virtio and SCSI (with SATA) have the serial, and the bytes before it.
_SERIALS = {"device/serial": 0, "serial": 0, "device/vpd_pg80": 4}


class Hardware(NamedTuple):
    #: What is mounted, such as ``/dev/sdb1``.
    device: str | None = None
    serial: str | None = None
    drive_class: str | None = None


def under(mount: Path) -> frozenset[str] | None:
    """Return the names of the devices, or None if nothing is mounted there.

    Partitions and logical volumes are followed down to whole drives: two of them
    on one drive fail together, whatever their device numbers.
    """
    if (entry := _entry(mount)) is None:
        return None
    number, source = entry
    # Btrfs gives each subvolume a number of its own, so ask the source first.
    with contextlib.suppress(OSError):
        if stat.S_ISBLK((found := os.stat(source)).st_mode):
            number = f"{os.major(found.st_rdev)}:{os.minor(found.st_rdev)}"
    return _whole(_SYSFS / "dev" / "block" / number)


def describe(mount: Path, names: Collection[str]) -> Hardware:
    """Describe what under() found. Several devices are as fast as the slowest."""
    whole = [_SYSFS / "block" / name for name in sorted(names)]
    classes = set(map(_class, whole))
    slowest = next(filter(classes.__contains__, (None, *_SLOWEST_FIRST)), None)
    serial = ",".join(filter(None, map(_serial, whole)))
    entry = _entry(mount)
    return Hardware(entry[1] if entry else None, serial or None, slowest)


def _entry(mount: Path) -> tuple[str, str] | None:
    """Return the device number and the source of the last mount on a folder."""
    for line in reversed(_MOUNTS.read_bytes().splitlines()):
        fields = line.split(b" ")
        if _unescaped(fields[4]) == str(mount):
            return fields[2].decode(), _unescaped(fields[fields.index(b"-") + 2])
    return None


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))


def _whole(device: Path) -> frozenset[str]:
    device = device.resolve()
    if (device / "partition").exists():
        return _whole(device.parent)
    parts = [_whole(part) for part in device.glob("slaves/*")]
    return frozenset().union(*parts) or frozenset({device.name})


def _class(device: Path) -> str | None:
    solid = "nvme" if device.name.startswith("nvme") else "ssd"
    return {"0": solid, "1": "hdd"}.get(_read(device / "queue" / "rotational"))


def _serial(device: Path) -> str | None:
    found = (_read(device / name, skip) for name, skip in _SERIALS.items())
    return next(filter(None, found), None)


def _read(file: Path, skip: int = 0) -> str:
    try:
        return re.sub(rb"[^ -~]", b"", file.read_bytes()[skip:]).decode().strip()
    except OSError:
        return ""

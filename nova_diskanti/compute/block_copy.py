"""Copying a running guest's disks with libvirt's block copy."""

import contextlib
import fcntl
import os
import struct
import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nova.conf
from lxml import etree
from nova.virt import images
from nova.virt.libvirt import config as vconfig
from nova.virt.libvirt import driver as libvirt_driver
from nova.virt.libvirt import utils as libvirt_utils
from oslo_utils import units

from nova_diskanti.compute import domain_xml, drive_io, folder
from nova_diskanti.compute.errors import HostError, writing

CONF = nova.conf.CONF

#: The most that may be left to copy when the guest is paused.
_LAST_BYTES = 32 * units.Mi
_CANCEL_SECONDS = 30
#: QEMU locks this byte of a file that it may write to.
_WRITE_LOCK = 101
_FLOCK = struct.Struct("hhqqi4x")


class Attached(NamedTuple):
    """A disk as libvirt has it. ``mirror`` is the file that it is being copied to."""

    device: str
    format: str
    file: Path
    mirror: Path | None
    ready: bool


def attached(guest: Any) -> dict[str, Attached]:
    """Return a guest's disks that are files, by the name of their link."""
    found = {}
    for disk in etree.fromstring(guest.get_xml_desc()).iterfind("devices/disk"):
        if file := disk.xpath("string(source/@file)"):
            mirror = disk.xpath("string(mirror/source/@file)")
            found[Path(domain_xml.link_to(file)).name] = Attached(
                disk.xpath("string(target/@dev)"),
                disk.xpath("string(driver/@type)"),
                Path(file),
                Path(mirror) if mirror else None,
                disk.xpath("string(mirror/@ready)") == "yes",
            )
    return found


class BlockCopy:
    """Mirrors disks to new files. The originals stay current until pivot()."""

    def __init__(self, guest: Any, files: Mapping[str, Path]) -> None:
        self._guest = guest
        self._files = files
        self.copied_bytes = self.total_bytes = 0

    def start(self) -> None:
        disks = attached(self._guest)
        if absent := sorted(self._files.keys() - disks.keys()):
            raise HostError(
                f"The guest does not have {', '.join(absent)} attached. Hard reboot or "
                "stop it, then try again."
            )
        for name, file in self._files.items():
            disk, target = disks[name], vconfig.LibvirtConfigGuestDisk()
            with writing(name, drive_io.name(file.parent)):
                has_backing = _create_like(disk, file)
            target.source_type, target.source_path = "file", str(file)
            target.driver_name, target.driver_format = "qemu", disk.format
            target.target_dev, target.target_bus = disk.device, "virtio"
            # Transient, so that the domain need not be undefined: Nova's way loses the
            # definition in a kill. Such a job ends with QEMU.
            libvirt = libvirt_driver.libvirt
            flags = libvirt.VIR_DOMAIN_BLOCK_COPY_REUSE_EXT
            flags |= libvirt.VIR_DOMAIN_BLOCK_COPY_TRANSIENT_JOB
            flags |= libvirt.VIR_DOMAIN_BLOCK_COPY_SHALLOW if has_backing else 0
            limit = {"bandwidth": CONF.libvirt.live_migration_bandwidth * units.Mi}
            self._guest._domain.blockCopy(disk.device, target.to_xml(), limit, flags)

    def poll(self) -> bool:
        """Say whether all can be pivoted now. Raise if a job has ended."""
        disks, jobs = attached(self._guest), []
        for name, file in self._files.items():
            job = None
            if disks[name].mirror == file:
                job = self._guest.get_block_device(disks[name].device).get_job_info()
            if job is None and not self._guest.is_active():
                raise HostError("The guest stopped during the copy. Try again.")
            if job is None:
                raise HostError(
                    f"QEMU gave up copying {name} to drive "
                    f"{drive_io.name(file.parent)}. Check that it works and has "
                    "free space, and that the old one can be read."
                )
            jobs.append(job)
        self.copied_bytes = sum(job.cur for job in jobs)
        self.total_bytes = sum(job.end for job in jobs)
        ready = all(disks[name].ready for name in self._files)
        return ready and self.total_bytes - self.copied_bytes <= _LAST_BYTES

    def pivot(self) -> None:
        """Have the guest, which must be paused, use the new files."""
        disks = attached(self._guest)
        for name in self._files:
            self._guest._domain.blockJobSetSpeed(disks[name].device, 0)
        for name in self._files:
            self._guest.get_block_device(disks[name].device).abort_job(pivot=True)


def cancel(guest: Any, files: Collection[Path]) -> None:
    """End the jobs that copy to these files. One that is pivoting ends by itself."""
    deadline = time.monotonic() + _CANCEL_SECONDS
    while jobs := [d.device for d in attached(guest).values() if d.mirror in files]:
        if time.monotonic() > deadline:
            raise HostError(
                f"The block job on {jobs[0]} does not end. Check the guest's drives."
            )
        for device in jobs:
            with contextlib.suppress(libvirt_driver.libvirt.libvirtError):
                guest.get_block_device(device).abort_job(async_=True)
        time.sleep(0.05)


def is_open_for_writing(file: Path) -> bool:
    """Say whether a QEMU has a file open for writing, whatever libvirt believes."""

    def locked() -> bool:
        asked = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, _WRITE_LOCK, 1, 0)
        with file.open("rb") as handle:
            answer = fcntl.fcntl(handle, fcntl.F_OFD_GETLK, asked)
        return bool(_FLOCK.unpack(answer)[0] != fcntl.F_UNLCK)

    try:
        return drive_io.call(file, locked)
    except OSError:
        return False


def _create_like(disk: Attached, file: Path) -> bool:
    """Make an empty image of a disk's size. Say whether it has a backing file."""
    if disk.format == "raw":
        size, backing = drive_io.call(disk.file, os.path.getsize, disk.file), None
    else:
        info = images.qemu_img_info(str(disk.file), disk.format)
        size, backing = info.virtual_size, info.backing_file
    # The guest already runs on that backing file.
    libvirt_utils.create_image(str(file), disk.format, size, backing, safe=True)
    drive_io.call(file, folder.sync, file.parent)
    return bool(backing)

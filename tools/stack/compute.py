"""A compute node and its drives, which are sparse files on loop devices."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from dataclasses import dataclass

from tools.stack.node import Node

_IMAGES = "/var/lib/drives"
_GIB = 2**30
_FIFREEZE, _FITHAW = 0xC0045877, 0xC0045878


@dataclass(frozen=True)
class Drive:
    node: Node
    name: str
    size_gb: int

    @property
    def mount_point(self) -> str:
        return f"/srv/drives/{self.name}"

    @property
    def _image(self) -> str:
        return f"{_IMAGES}/{self.name}"

    def create(self) -> None:
        run = self.node.run
        run("mkdir", "-p", _IMAGES, self.mount_point)
        # Nova may write under the bare mount point too: only the driver stops it.
        run("chown", "nova:", self.mount_point)
        run("truncate", f"--size={self.size_gb}G", self._image)
        run("mkfs.ext4", "-q", "-m0", "-Tlargefile", "-O^has_journal", self._image)
        self.mount()
        run("chown", "nova:", self.mount_point)

    def mount(self) -> None:
        # The loop device frees itself with its last mount.
        self.node.run(
            "mount", "-o", "loop,noinit_itable", self._image, self.mount_point
        )

    def unmount(self) -> None:
        """Take the drive away, even from under a guest that is using it."""
        self.node.run("umount", "--lazy", self.mount_point)

    def remount(self, read_only: bool) -> None:
        """The kernel refuses read-only while a guest has a disk there open."""
        mode = "ro" if read_only else "rw"
        self.node.run("mount", "-o", f"remount,{mode}", self.mount_point)

    @contextlib.contextmanager
    def dead(self) -> Iterator[None]:
        """Fail every write to the device, while its file system stays mounted."""
        self.node.run("sync", "--file-system", self.mount_point)
        self.node.run("chattr", "+i", self._image)
        try:
            yield
        finally:
            self.node.run("chattr", "-i", self._image)

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Make every write hang. No process that has begun one can end meanwhile."""
        # On a bare mount point, this would freeze the host's file system.
        self.node.run("findmnt", "--mountpoint", self.mount_point)
        with contextlib.ExitStack() as undo:
            # Thawed by this handle, so that an unmount in the block does no harm.
            handle = os.open(self.node.path(self.mount_point), os.O_DIRECTORY)
            undo.callback(os.close, handle)
            fcntl.ioctl(handle, _FIFREEZE)
            undo.callback(fcntl.ioctl, handle, _FITHAW)
            yield

    @contextlib.contextmanager
    def filled(self, leave_gb: float = 0) -> Iterator[None]:
        """Have a file that is no disk take the free space."""
        file = f"{self.mount_point}/foreign"
        usage = os.statvfs(self.node.path(self.mount_point))
        size = usage.f_bavail * usage.f_frsize - int(leave_gb * _GIB)
        try:
            # Its own extents take some space, so the last blocks may not fit.
            self.node.run("fallocate", f"--length={size}", file, check=False)
            yield
        finally:
            self.node.run("rm", file)

    def mend(self) -> None:
        self.node.run("chattr", "-i", self._image, check=False)
        if self.node.run("findmnt", "--mountpoint", self.mount_point, check=False):
            self.node.run("fsfreeze", "--unfreeze", self.mount_point, check=False)

    def remove(self) -> None:
        if self.node.run("findmnt", "--mountpoint", self.mount_point, check=False):
            self.unmount()
        self.node.run("rm", "-r", self.mount_point, self._image)


class Compute(Node):
    @property
    def drives(self) -> dict[str, Drive]:
        """Every drive that the node has now, mounted or not."""
        return {
            image.name: Drive(self, image.name, image.stat().st_size // _GIB)
            for image in sorted(self.path(_IMAGES).iterdir())
        }

    def halt(self) -> None:
        """First end the faults of a test that was killed, which outlast the node."""
        if self.up and self.path(_IMAGES).exists():
            for drive in self.drives.values():
                drive.mend()
        super().halt()

    def add_drive(self, name: str, size_gb: int) -> Drive:
        drive = Drive(self, name, size_gb)
        drive.create()
        return drive

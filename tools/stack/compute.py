"""A compute node and its drives, which are sparse files on loop devices."""

from dataclasses import dataclass

from tools.stack.node import Node

_IMAGES = "/var/lib/drives"
_GIB = 2**30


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

    def add_drive(self, name: str, size_gb: int) -> Drive:
        drive = Drive(self, name, size_gb)
        drive.create()
        return drive

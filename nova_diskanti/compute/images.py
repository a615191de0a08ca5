"""Nova's image back ends, taught to make a disk at the far end of its link."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nova.virt import images
from nova.virt.libvirt import imagebackend
from nova.virt.libvirt import utils as libvirt_utils
from oslo_concurrency import processutils

from nova_diskanti.cloud import disks
from nova_diskanti.compute import folder
from nova_diskanti.compute.errors import DriveError

_KEEP_TEMPLATES = contextvars.ContextVar("keep_templates", default=False)


@contextlib.contextmanager
def templates_kept() -> Iterator[None]:
    """Make data disks on templates, as Nova does, within the block.

    A live migration copies only what a disk has on top of its template, so the
    disk that receives it must have one too.
    """
    token = _KEEP_TEMPLATES.set(True)
    try:
        yield
    finally:
        _KEEP_TEMPLATES.reset(token)


def convert(raw: Path, file: Path, image_format: str) -> None:
    """Make ``file`` from a raw image. It is replaced only by a whole one."""
    with folder.scratch(file, "converted") as draft:
        images.convert_image(str(raw), str(draft), "raw", image_format)
        folder.sync(draft)
        draft.replace(file)


class _Linked(imagebackend.Image):
    """Makes data disks whole on their drive.

    Nova would back them with a template in the image cache, and so send reads of
    every data disk of the host to one device.
    """

    def cache(
        self,
        fetch_func: Callable[..., None],
        filename: str,
        size: int | None = None,
        safe: bool = False,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        # Nova would take the disk for one that it has to make, or remove its link.
        if os.path.islink(self.path) and not Path(self.path).readlink().parent.is_dir():
            raise DriveError(f"the drive of {self.path} is gone")
        if not self._stands_alone():
            super().cache(fetch_func, filename, size, safe, *args, **kwargs)
            return
        if not self.exists():
            file = Path(self.path).readlink()
            with folder.scratch(file) as raw:
                fetch_func(*args, target=str(raw), **kwargs)
                if self.driver_format == "raw":
                    raw.replace(file)
                else:
                    convert(raw, file, self.driver_format)
        elif size:
            self.resize_image(size)
        if size and self.preallocate and self._can_fallocate():
            processutils.execute("fallocate", "-n", "-l", str(size), self.path)

    def _stands_alone(self) -> bool:
        if not os.path.islink(self.path) or Path(self.path).name == disks.ROOT:
            return False
        if self.driver_format == "raw":
            return True
        if not self.exists():
            return not _KEEP_TEMPLATES.get()
        # A disk that stock Nova made needs its template on every host it goes to.
        return not libvirt_utils.get_disk_backing_file(self.path, format="qcow2")


class Qcow2(_Linked, imagebackend.Qcow2):
    """A root disk needs no help: qemu-img writes through a link."""


class Flat(_Linked, imagebackend.Flat):
    path: str
    disk_info_path: str | None

    def create_image(self, *args: Any, **kwargs: Any) -> None:
        """Copy the image to the link's target, as cp refuses a dangling link."""
        link, record = self.path, self.disk_info_path
        if os.path.islink(link) and not self.exists():
            self.path, self.disk_info_path = os.readlink(link), None
        try:
            super().create_image(*args, **kwargs)
        finally:
            self.path, self.disk_info_path = link, record
        self.correct_format()

    def _get_driver_format(self) -> str:
        """Never probe a data disk: its first bytes are the guest's to choose."""
        name = Path(self.path).name
        if os.path.islink(self.path) and name != disks.ROOT:
            return "raw"
        return super()._get_driver_format()


class Backend(imagebackend.Backend):
    def __init__(self, use_cow: bool) -> None:
        super().__init__(use_cow)
        self.BACKEND.update(
            raw=Flat, flat=Flat, qcow2=Qcow2, default=Qcow2 if use_cow else Flat
        )

"""Nova's image back ends, changed to make a disk at the target of its link."""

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
from nova_diskanti.compute import domain_xml, drive_io, folder
from nova_diskanti.compute.errors import writing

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


def convert(
    source: Path, file: Path, image_format: str, source_format: str = "raw"
) -> None:
    """Make ``file`` from an image. It is replaced only by a complete one."""
    with folder.temporary(file, "converted") as pending:
        images.convert_image(str(source), str(pending), source_format, image_format)
        folder.sync(pending)
        pending.replace(file)


class _Linked(imagebackend.Image):
    """Makes data disks on their drive, with no backing file.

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
        link = Path(self.path)
        # Nova would take the disk for one that it has to make, or remove its link.
        if os.path.islink(link):
            folder.require_drive(link)
        if not self._needs_no_template():
            super().cache(fetch_func, filename, size, safe, *args, **kwargs)
            return
        file = link.readlink()
        with writing(link.name, drive_io.name(file.parent)):
            if not self.exists():
                with folder.temporary(file) as raw:
                    fetch_func(*args, target=str(raw), **kwargs)
                    if self.driver_format == "raw":
                        raw.replace(file)
                    else:
                        convert(raw, file, self.driver_format)
            elif size:
                self.resize_image(size)
            if size and self.preallocate and self._can_fallocate():
                processutils.execute("fallocate", "-n", "-l", str(size), self.path)

    def _is_data_link(self) -> bool:
        return os.path.islink(self.path) and Path(self.path).name != disks.ROOT

    def _needs_no_template(self) -> bool:
        if not self._is_data_link():
            return False
        if self.driver_format == "raw":
            return True
        if not self.exists():
            return not _KEEP_TEMPLATES.get()
        # A disk that stock Nova made needs its template on every host it goes to.
        return not libvirt_utils.get_disk_backing_file(self.path, format="qcow2")


class Qcow2(_Linked, imagebackend.Qcow2):
    """A root disk needs no override: qemu-img writes through a link."""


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
        """Never probe a data disk's format: the guest could have forged a header."""
        return "raw" if self._is_data_link() else super()._get_driver_format()


class Backend(imagebackend.Backend):
    def __init__(self, use_cow: bool) -> None:
        super().__init__(use_cow)
        self.BACKEND.update(
            raw=Flat, flat=Flat, qcow2=Qcow2, default=Qcow2 if use_cow else Flat
        )

    def by_libvirt_path(
        self, instance: Any, path: str, image_type: str | None = None
    ) -> Any:
        """Use the link: Nova keeps a disk's recorded format beside the path given."""
        return super().by_libvirt_path(instance, domain_xml.link_to(path), image_type)

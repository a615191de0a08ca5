"""An instance's folder, whose links are the record of which disk is where.

Each disk is a file ``<instance>.<disk>.<random>`` on a drive, and the folder has
a link to it under the name that Nova expects. The guest's XML is thus the same on
every host. No file name is ever used twice, so the two sides of a resize on one
host never share a file.
"""

import contextlib
import json
import os
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal

from oslo_concurrency import processutils
from oslo_log import log as logging
from oslo_utils import uuidutils

from nova_diskanti.cloud import disks
from nova_diskanti.compute import drive_io
from nova_diskanti.compute.errors import DiskMissing, as_drive_error, writing

LOG = logging.getLogger(__name__)

#: Under ``instances_path``; it has a link to each drive, by id.
REGISTRY = "_diskanti"
#: Has a link to each file that is to be deleted if no folder names it.
MARKS = f"{REGISTRY}/trash"
#: The names of manifests, which list what a cold migration sends until it has links.
MANIFESTS = "diskanti.incoming.*"
#: On a drive; a cold migration writes it to try the drive. There is one name for all
#: migrations, so that crashes leave at most one such file.
PROBE = "probe"
#: Nova renames an instance's folder to the last two during a resize and a delete.
SUFFIXES = ("", "_resize", "_del")
#: Starts the suffix of a folder with disks from before a migration: see ``copies``.
KEPT = "_kept."

# Notes: small files in a folder that record its state across a restart.
#: Which files on which host replace its disks.
REPLACED_BY = "diskanti.replaced-by"
#: A build or a live migration is filling it, and no guest has run on it yet.
ARRIVING = "diskanti.arriving"
#: The text of that note where the disks are new.
BUILD = "build"
#: A resize is adding the ephemeral disks, so one that is absent has lost no data.
NEW_EPHEMERAL = "diskanti.new-ephemeral"

_DISK = r"disk(?:\.local|\.swap|\.eph\d+)?"
_FILE = re.compile(rf"([0-9a-f-]{{36}})\.{_DISK}\.[0-9a-f]{{12}}")


def belongs_on_drive(name: str) -> bool:
    """Tell root, ephemeral and swap disks from config drives and rescue disks."""
    return re.fullmatch(_DISK, name) is not None


def owner(file: Path) -> str | None:
    """Return the instance that a file was made for; None if it is not ours."""
    match = _FILE.fullmatch(file.name)
    return match[1] if match else None


def file_behind(path: Path) -> Path | None:
    """Return the disk's file that a path is, or is a temporary file of."""
    match = _FILE.search(path.name)
    return path.with_name(match[0]) if match else None


def temporaries(file: Path) -> list[Path]:
    """Return what a crash left beside a file: our temporary files, and rsync's."""
    return [
        *file.parent.glob(f"{file.name}.tmp"),
        *file.parent.glob(f"{file.name}.converted"),
        *file.parent.glob(f".{file.name}.??????"),
    ]


@contextlib.contextmanager
def temporary(file: Path, end: Literal["tmp", "converted"] = "tmp") -> Iterator[Path]:
    """Yield a temporary path beside a file, and delete it afterwards."""
    path = file.with_name(f"{file.name}.{end}")
    try:
        yield path
    finally:
        drive_io.call_without_limit(path, lambda: path.unlink(missing_ok=True))


def sync(path: Path) -> None:
    """Flush a file or a folder to its drive, so that it survives a power cut."""
    drive_io.call_without_limit(path, _sync, path)


def _sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def write(path: Path, text: str) -> None:
    """Make or replace a small file in one durable step."""
    with temporary(path) as pending:
        pending.write_text(text)
        sync(pending)
        pending.replace(path)
    sync(path.parent)


def copy_command(source: Path, target: Path) -> tuple[str, ...]:
    return ("cp", "--sparse=always", "--reflink=auto", "-T", str(source), str(target))


def require_drive(link: Path) -> None:
    """Raise DiskMissing if the drive that a disk's link leads to is missing."""
    if not drive_io.exists(drive := link.readlink().parent):
        raise DiskMissing(
            f"{link.name} is on drive {drive_io.name(drive)}, which is missing. Mount "
            "the drive, then try again."
        )


def folders(instances: Path) -> list["Folder"]:
    """Return the folders of all instances, those that Nova has renamed too."""
    return [
        Folder(instances, name[:36], name[36:])
        for name in sorted(os.listdir(instances))
        if uuidutils.is_uuid_like(name[:36])
        and (name[36:] in SUFFIXES or name[36:].startswith(KEPT))
    ]


def kept(instances: Path, uuid: str) -> list["Folder"]:
    found = sorted(instances.glob(f"{uuid}{KEPT}*"))
    return [Folder(instances, uuid, path.name.removeprefix(uuid)) for path in found]


class Folder:
    def __init__(self, instances: Path, uuid: str, suffix: str = "") -> None:
        self.instances = instances
        self.uuid = uuid
        self.path = instances / f"{uuid}{suffix}"

    def new_file(self, disk: str, drive_id: str) -> Path:
        """Name a file for a disk. The path is valid on the host that has the drive."""
        name = f"{self.uuid}.{disk}.{secrets.token_hex(6)}"
        return self.instances / REGISTRY / drive_id / name

    def links(self) -> dict[str, Path]:
        """Return what each link points to, whether or not that is there now."""
        try:
            entries = list(self.path.iterdir())
        except FileNotFoundError:
            return {}
        return {entry.name: entry.readlink() for entry in entries if entry.is_symlink()}

    def new_manifest(self) -> Path:
        """Return a new manifest path, so that an earlier attempt's is not replaced."""
        return self.path / MANIFESTS.replace("*", secrets.token_hex(6))

    def incoming(self) -> list[dict[str, Path]]:
        """Return each manifest's files by disk, the latest first."""
        found = []
        for manifest in sorted(self.path.glob(MANIFESTS), key=os.path.getmtime):
            # A truncated one was written before any file that it names.
            with contextlib.suppress(ValueError):
                files = json.loads(manifest.read_text())
                found.append({disk: self.instances / f for disk, f in files.items()})
        return found[::-1]

    def drop_manifests(self) -> None:
        for manifest in self.path.glob(MANIFESTS):
            manifest.unlink(missing_ok=True)

    def read_note(self, note: str) -> str | None:
        try:
            return (self.path / note).read_text()
        except FileNotFoundError:
            return None

    def write_note(self, note: str, text: str = "") -> None:
        with as_drive_error(
            "Cannot write to the instance folder. Check that instances_path is "
            "writable and has free space, then try again."
        ):
            self.path.mkdir(exist_ok=True)
            write(self.path / note, text)

    def drop_note(self, note: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            (self.path / note).unlink()
            sync(self.path)

    def files(self) -> set[Path]:
        """Return every file that this folder's links and manifests name."""
        return {f for files in (self.links(), *self.incoming()) for f in files.values()}

    def linked(self) -> list[str]:
        """Return the disks that are links."""
        return sorted(filter(belongs_on_drive, self.links()))

    def plain(self) -> list[str]:
        """Return the disks that are plain files in the folder."""
        names = (path.name for path in self.path.glob("*") if not path.is_symlink())
        return sorted(filter(belongs_on_drive, names))

    def data_disks(self) -> list[str]:
        """Return the disks whose contents a migration must keep."""
        return sorted({*self.linked(), *self.plain()} - {disks.SWAP})

    def has_disks(self) -> bool:
        return bool(self.linked() or self.plain() or self.incoming())

    def missing(self) -> list[str]:
        """Return the disks whose link points to no file, as far as can be seen."""
        return [d for d in self.linked() if not drive_io.is_present(self.path / d)]

    def link(self, disk: str, file: Path) -> None:
        """Point a disk's name at a file, in one step."""
        self.path.mkdir(exist_ok=True)
        pending = self.path / f".{disk}.new"
        pending.unlink(missing_ok=True)
        pending.symlink_to(file)
        pending.replace(self.path / disk)
        sync(self.path)

    def place(self, drives: Mapping[str, str], mark: Callable[[Path], None]) -> None:
        """Bring each disk to its drive, by id, or link it to where it is to be made.

        A disk is replaced by its link only once the copy is complete and synced. A link
        to a missing drive is never replaced. ``mark`` is called with each new file
        before it is made, so that the file is deleted if this fails.
        """
        for disk, drive_id in drives.items():
            path = self.path / disk
            now = path.readlink().parent if path.is_symlink() else None
            if now is None or now.name != drive_id:
                if now:
                    require_drive(path)
                file = self.new_file(disk, drive_id)
                mark(file)
                with writing(disk, drive_io.name(file.parent)):
                    if path.exists():
                        processutils.execute(*copy_command(path, file))
                        sync(file)
                        sync(file.parent)
                    self.link(disk, file)
            target = drive_io.resolve(path)
            name = drive_io.name(target.parent)
            LOG.info(
                "Instance %s has %s on drive %s: %s", self.uuid, disk, name, target
            )

    def move_off_drives(self) -> None:
        """Replace each link by a copy of its disk, once that is complete and synced."""
        for disk in self.linked():
            with temporary(self.path / disk) as copy:
                processutils.execute(*copy_command(self.path / disk, copy))
                sync(copy)
                copy.replace(self.path / disk)
            sync(self.path)
            LOG.info("Instance %s has %s in its instance folder.", self.uuid, disk)

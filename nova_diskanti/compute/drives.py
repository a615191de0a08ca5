"""This host's drives: which there are, and which of them can take a disk.

A drive is known by a folder on it, ``diskanti-<id>``, which holds its disks. The
id is thus stored in the file system, and a path into a drive that is not mounted
fails instead of leading into the empty mount point.

The *registry* has a link ``<id>`` to that folder for every drive ever seen. Paths
go through it, so they survive a change of mount point. Beside each link,
``<id>.hardware`` keeps the device and serial, to find the drive by once it is dead.
"""

import contextlib
import json
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from oslo_log import log as logging
from oslo_utils import units, uuidutils

from nova_diskanti.cloud.drives import Reason
from nova_diskanti.compute import drive_io, folder, mounts, probe
from nova_diskanti.compute.classes import Classes
from nova_diskanti.compute.devices import Hardware
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.probe import Space

LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Drive:
    """A drive at one moment. With a ``problem``, its disks cannot be used.

    A full drive has none. A ``retired`` drive is not coming back. The sizes are 0
    where they cannot be read.
    """

    id: str
    #: Its link in the registry.
    path: Path
    mount: Path
    space: Space = field(default_factory=Space)
    device: str | None = None
    serial: str | None = None
    drive_class: str | None = None
    reason: Reason | None = None
    problem: str | None = None
    retired: bool = False

    @property
    def total_gb(self) -> int:
        return self.space.size // units.Gi

    @property
    def usable_gb(self) -> int:
        """Its size, less what anything but allocated disks has taken."""
        return self.space.usable // units.Gi

    @property
    def free_bytes(self) -> int:
        return self.space.free

    @property
    def is_full(self) -> bool:
        return self.reason is Reason.FULL


class _Problem(NamedTuple):
    reason: Reason
    text: str
    #: Whether the list of drives is at fault, and not a drive that has gone bad.
    stops_start: bool = True


class Drives:
    def __init__(
        self,
        patterns: Sequence[str],
        registry: Path,
        classes: Mapping[str, str] | None = None,
    ) -> None:
        self._patterns = patterns
        self._registry = registry
        self._classes = Classes(classes or {})
        self._mounts = mounts.Mounts(patterns, registry.parent)
        #: Never held while a drive is waited for.
        self._lock = threading.Lock()
        self._problems: dict[Path, _Problem] = {}
        self._logged: set[str] = set()

    def start(self) -> None:
        """Register the listed drives, or raise DriveError with all that is wrong."""
        if not self._patterns:
            raise DriveError("[diskanti] drives is empty. List the mount points in it.")
        self._registry.mkdir(exist_ok=True)
        errors = [
            f"{pattern} is not an absolute path to an existing directory"
            for pattern in self._patterns
            if not mounts.expand(pattern)
        ]
        self.refresh()
        errors += [one.text for one in self._problems.values() if one.stops_start]
        if errors:
            raise DriveError(
                f"Cannot use [diskanti] drives: {'; '.join(errors)}. Fix that, or "
                "leave the drive out of the list to start without it."
            )
        self._classes.check(self._mounts.usable)

    def refresh(self) -> list[Drive]:
        """Probe all drives at once, wait for them briefly, and return latest()."""
        with drive_io.briefly():
            self._probe(None)
        return self.latest()

    def latest(self) -> list[Drive]:
        """Return every drive that this host has had, without waiting for any."""
        with self._lock:
            results = self._collect()
            drives = [self._drive(link, results.get(link.name)) for link in self._links]
            problems = {one.text for one in self._problems.values()}
            problems |= {d.problem for d in drives if d.problem and not d.retired}
            for problem in sorted(problems - self._logged):
                LOG.error(
                    "A drive takes no new disks: %s. Repair or remount it, or remove "
                    "it from [diskanti] drives.",
                    problem,
                )
            self._logged = problems
        return drives

    def require(self, drive_id: str) -> Drive:
        """Probe one drive and return it, or raise DriveError. It may be full."""
        drive = None
        if mount := drive_io.mount_point(self._registry / drive_id):
            self._probe(mount)
            drive = next((one for one in self.latest() if one.id == drive_id), None)
        if drive is None or drive.reason in (Reason.UNMOUNTED, Reason.REMOVED):
            # It may be on another mount point by now.
            drive = next((one for one in self.refresh() if one.id == drive_id), None)
        if drive is None:
            raise DriveError(
                f"This host has no drive {drive_id}. Mount it and list it in "
                "[diskanti] drives, then try again."
            )
        if drive.problem:
            raise DriveError(
                f"Drive {drive.mount} is unusable. Repair or remount it, then try "
                f"again. Cause: {drive.problem}."
            )
        return drive

    @property
    def _links(self) -> list[Path]:
        links = sorted(self._registry.iterdir())
        return [link for link in links if uuidutils.is_uuid_like(link.name)]

    def _probe(self, only: Path | None) -> None:
        with self._lock:
            self._mounts.scan({link.readlink().parent for link in self._links})
            tasks = {
                path: mount.start_probe()
                for path, mount in self._mounts.usable.items()
                if only in (None, path) or mount.is_new
            }
        with drive_io.briefly():
            for task in tasks.values():
                task.wait(drive_io.limit())
        if only in tasks:
            tasks[only].wait(drive_io.limit())

    def _collect(self) -> dict[str, probe.Result]:
        """Register what the probes found, and return it by id. Note the problems."""
        known = {link.readlink().parent for link in self._links}
        problems = {
            path: _Problem(Reason.UNMOUNTED, f"nothing is mounted on {path}")
            for path in self._mounts.unmounted
        }
        for path, text in self._mounts.conflicts.items():
            problems[path] = _Problem(Reason.FAILED, text)
        results: dict[str, probe.Result] = {}
        for path, mount in self._mounts.usable.items():
            try:
                result = mount.result()
                drive_id = result.folder.name.partition("-")[2]
                if other := results.get(drive_id):
                    pair = f"{other.folder.parent} and {path}"
                    raise DriveError(f"{pair} both hold {result.folder.name}")
                self._register(drive_id, result)
            except DriveError as error:
                problems[path] = _Problem(Reason.FAILED, str(error))
            except drive_io.Hanging:
                text = f"{path} does not answer a write"
                problems[path] = _Problem(Reason.HANGING, text, stops_start=False)
            except OSError as error:
                text = f"{path} cannot be used ({error})"
                problems[path] = _Problem(Reason.FAILED, text, path not in known)
            else:
                results[drive_id] = result
        self._problems = problems
        return results

    def _register(self, drive_id: str, result: probe.Result) -> None:
        link = self._registry / drive_id
        if not link.is_symlink() or link.readlink() != result.folder:
            pending = link.with_suffix(".new")
            pending.unlink(missing_ok=True)
            pending.symlink_to(result.folder)
            pending.replace(link)
            LOG.info("Drive %s is mounted on %s.", drive_id, result.folder.parent)
        # A device that has died may have left sysfs.
        if not result.error and result.hardware != _hardware(link):
            with contextlib.suppress(OSError):
                text = json.dumps(result.hardware._asdict())
                folder.write(link.with_suffix(".hardware"), text)

    def _drive(self, link: Path, result: probe.Result | None) -> Drive:
        mount = link.readlink().parent
        reason: Reason | None = None
        problem = None
        if result is None:
            gone = f"{mount} is no longer listed, or holds another drive"
            reason, problem, _ = self._problems.get(
                mount, _Problem(Reason.REMOVED, gone)
            )
        elif result.error:
            reason = Reason.FAILED
            problem = f"{mount} cannot be written to ({result.error.strerror})"
        elif result.space.size < units.Gi:
            reason, problem = Reason.FAILED, f"{mount} is smaller than 1 GB"
        elif result.space.free < units.Gi:
            reason = Reason.FULL
        hardware = result.hardware if result and not result.error else _hardware(link)
        return Drive(
            link.name,
            link,
            mount,
            result.space if result else Space(),
            hardware.device,
            hardware.serial,
            self._classes.of(mount, hardware.drive_class),
            reason,
            problem,
            retired=reason is Reason.REMOVED,
        )


def _hardware(link: Path) -> Hardware:
    try:
        return Hardware(**json.loads(link.with_suffix(".hardware").read_text()))
    except (OSError, TypeError, ValueError):
        return Hardware()

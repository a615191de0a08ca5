"""The mount points in ``[diskanti] drives``, and the latest probe of each."""

import functools
import glob
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from nova_diskanti.compute import devices, drive_io, probe
from nova_diskanti.compute.drive_io import CONF, Task


class Mount:
    """One file system on one mount point. It has one probe at a time."""

    def __init__(self, path: Path, names: frozenset[str], instances: Path) -> None:
        self.path = path
        self.devices = names
        self._run = functools.partial(probe.run, path, names, instances)
        self._task = drive_io.probe(path, self._run)
        self._answered: Task[probe.Result] | None = None
        self._overdue: Task[probe.Result] | None = None

    def start_probe(self) -> Task[probe.Result]:
        """Start a probe, unless the last has not ended."""
        self._update()
        self._task = drive_io.probe(self.path, self._run)
        return self._task

    @property
    def is_new(self) -> bool:
        return self._answered is None

    def result(self) -> probe.Result:
        """Return what the last probe to end found, or raise what it raised.

        So a drive that is slow once stays as it was. One whose probe was overdue
        raises Hanging until a later probe has ended.
        """
        self._update()
        if self._answered is None or self._overdue:
            raise drive_io.Hanging(self.path)
        return self._answered.result()

    def _update(self) -> None:
        if self._task.is_late(CONF.diskanti.drive_timeout):
            self._overdue = self._task
        elif self._task.done and self._task is not self._overdue:
            self._answered, self._overdue = self._task, None


class Mounts:
    def __init__(self, patterns: Sequence[str], instances: Path) -> None:
        self._patterns = patterns
        self._instances = instances
        self.usable: dict[Path, Mount] = {}
        self.unmounted: list[Path] = []
        #: Those that share a device with one that is usable, and a clause on each.
        self.conflicts: dict[Path, str] = {}

    def scan(self, known: Collection[Path]) -> None:
        """Read the mount table, and start a probe of whatever is newly mounted.

        Of two mounts in conflict, a ``known`` one is kept: it may hold disks.
        """
        paths = [path for pattern in self._patterns for path in expand(pattern)]
        found: dict[Path, frozenset[str]] = {}
        owners: dict[str, Path] = {}
        self.unmounted, self.conflicts = [], {}
        for path in sorted(paths, key=lambda path: path not in known):
            if (names := devices.under(path)) is None:
                self.unmounted.append(path)
            elif shared := sorted(names & owners.keys()):
                pair = f"{owners[shared[0]]} and {path}"
                self.conflicts[path] = f"{pair} are both on device {shared[0]}"
            else:
                found[path] = names
                owners.update(dict.fromkeys(names, path))
        for path, mount in list(self.usable.items()):
            if found.get(path) != mount.devices:
                del self.usable[path]
                drive_io.forget(path)
        self.usable = {
            path: self.usable.get(path) or Mount(path, names, self._instances)
            for path, names in found.items()
        }


def expand(pattern: str) -> list[Path]:
    if not os.path.isabs(pattern):
        return []
    found = [pattern] if _is_mounted(pattern) else sorted(glob.glob(pattern))
    # The mount point of a failed drive may not even answer whether it is a folder.
    return [real(p) for p in found if _is_mounted(p) or not os.path.isfile(p)]


def real(path: str) -> Path:
    """Follow links, without asking a file system that is mounted there."""
    return Path(path if _is_mounted(path) else os.path.realpath(path))


def _is_mounted(path: str) -> bool:
    return devices.under(Path(path)) is not None

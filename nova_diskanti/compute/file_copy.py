"""Copying a stopped guest's disks."""

import contextlib
import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from nova_diskanti.compute import drive_io, folder
from nova_diskanti.compute.errors import DriveError, HostError, writing


class FileCopy:
    """Copies linked disks to new files, in processes that can be killed."""

    def __init__(self, inst_dir: folder.Folder, files: Mapping[str, Path]) -> None:
        self._files = files
        self._originals = {name: inst_dir.links()[name] for name in files}
        self._before = {name: _stat(old) for name, old in self._originals.items()}
        self._commands = [
            (name, command)
            for name, file in files.items()
            for command in (
                folder.copy_command(self._originals[name], file),
                ("sync", str(file), str(file.parent)),
            )
        ]
        self._process: subprocess.Popen[str] | None = None
        self.copied_bytes = 0
        self.total_bytes = sum(old.st_blocks * 512 for old in self._before.values())

    def poll(self) -> bool:
        """Carry on, and say whether every copy is complete and synced."""
        while self._commands:
            name, command = self._commands[0]
            drive = drive_io.name(self._files[name].parent)
            with writing(name, drive):
                self._process = self._process or subprocess.Popen(
                    command, stderr=subprocess.PIPE, text=True, errors="replace"
                )
                if self._process.poll() is None:
                    self._measure()
                    return False
            cause = self._process.communicate()[1].strip()
            if self._process.returncode:
                raise DriveError(
                    f"Cannot copy {name} to drive {drive}. Check that it works and has "
                    f"free space, and that the old one can be read. Cause: {cause}"
                )
            self._process = None
            del self._commands[0]
        self.copied_bytes = self.total_bytes
        return True

    def require_unchanged(self) -> None:
        """Raise if something outside Nova has written to a disk since the start."""
        for name, before in self._before.items():
            if _stat(self._originals[name]).st_mtime_ns != before.st_mtime_ns:
                raise HostError(f"{name} was written to during the copy. Try again.")

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            # It does not end while its drive hangs.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=drive_io.BRIEF_SECONDS)

    def _measure(self) -> None:
        blocks = 0
        for file in self._files.values():
            with contextlib.suppress(OSError), drive_io.briefly():
                blocks += _stat(file).st_blocks
        self.copied_bytes = min(max(self.copied_bytes, blocks * 512), self.total_bytes)


def _stat(file: Path) -> os.stat_result:
    return drive_io.call(file, os.stat, file)

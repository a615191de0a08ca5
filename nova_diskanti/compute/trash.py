"""Deleting disk files: only ours, only unused, and even if their drive is away.

Nova removes an instance's folder and knows nothing of the files behind the links.
So before any step that may drop a link, each of the instance's files gets a *mark*.
Afterwards a marked file is deleted if none of the instance's folders names it, and
unmarked if one does. Marks are durable, so a crash or a missing drive only delays
that. A file with no mark is never deleted, however abandoned it looks: it may be on
a drive that was brought here to recover it.
"""

import collections
import contextlib
import glob
import threading
from collections.abc import Iterator
from pathlib import Path

from oslo_log import log as logging

from nova_diskanti.compute import folder

LOG = logging.getLogger(__name__)

# Nova renames an instance's folder to these during a resize and a delete.
_SUFFIXES = ("", "_resize", "_del")


class Trash:
    def __init__(self, instances: Path) -> None:
        self._instances = instances
        self._registry = instances / folder.REGISTRY
        self._marks = self._registry / "trash"
        self._lock = threading.Lock()
        # While Nova renames folders, a look at them can miss a link.
        self._busy: collections.Counter[str] = collections.Counter()

    @contextlib.contextmanager
    def after(self, uuid: str) -> Iterator[None]:
        """Delete the instance's files that the block leaves unused, however it ends."""
        with self._lock:
            self._busy[uuid] += 1
        try:
            self._mark(uuid)
            yield
        finally:
            self._mark(uuid)
            with self._lock:
                self._busy -= collections.Counter([uuid])
            self.empty(uuid)

    def empty(self, uuid: str | None = None) -> None:
        """Settle the marks of one instance, or of all."""
        for mark in self._marks.glob(f"*{uuid}.*" if uuid else "*"):
            try:
                self._settle(mark)
            except OSError as error:
                LOG.warning("Cannot delete %s yet: %s", mark.name, error)

    def _used(self, uuid: str) -> set[Path]:
        folders = (folder.Folder(self._instances, uuid, end) for end in _SUFFIXES)
        return {file for each in folders for file in each.files()}

    def _mark(self, uuid: str) -> None:
        """Never raises: a full file system must not stop the delete that frees it."""
        try:
            files = self._used(uuid)
            # Unlike pathlib's, this glob passes over a drive that gives errors.
            names = glob.glob(
                f"*/*{uuid}.*", root_dir=self._registry, include_hidden=True
            )
            files.update(self._registry / name for name in names)
            self._marks.mkdir(exist_ok=True)
            for file in files:
                on_drive = file.parent.parent == self._registry
                if (
                    on_drive
                    and file.parent != self._marks
                    and folder.owner(file) == uuid
                ):
                    with contextlib.suppress(FileExistsError):
                        (self._marks / file.name).symlink_to(file)
            folder.sync(self._marks)
        except OSError as error:
            LOG.error("Files of instance %s may be left on drives: %s", uuid, error)

    def _settle(self, mark: Path) -> None:
        with self._lock:
            uuid = folder.owner(mark)
            if uuid is None or uuid in self._busy or not mark.is_symlink():
                return
            # By name, so that a link which an operator has redirected still counts.
            if mark.name in {file.name for file in self._used(uuid)}:
                mark.unlink()
                return
            file = mark.readlink()
        if file.parent.is_dir():
            file.unlink(missing_ok=True)
            folder.sync(file.parent)
            mark.unlink(missing_ok=True)
            LOG.info("Deleted %s.", file)

"""Deleting disk files: only ours, only unused, and even if their drive is missing.

Nova removes an instance's folder and knows nothing of the files behind the links.
So before any step that may drop a link, each linked file gets a *mark*.
Afterwards a marked file is deleted if none of the instance's folders names it, and
unmarked if one does. Marks are durable, so a crash or a missing drive only delays
that. A file with no mark is never deleted, however abandoned it looks: it may be on
a drive that was brought here to recover it.
"""

import collections
import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from oslo_log import log as logging

from nova_diskanti.compute import drive_io, folder

LOG = logging.getLogger(__name__)

#: Ends the name of the file that cancels the mark beside it.
_KEEP = ".keep"


class Trash:
    def __init__(self, instances: Path) -> None:
        self._instances = instances
        self._registry = instances / folder.REGISTRY
        self._marks = instances / folder.MARKS
        self._lock = threading.Lock()
        # While Nova renames folders, reading them can miss a link.
        self._busy: collections.Counter[str] = collections.Counter()

    @contextlib.contextmanager
    def deleting_unused(self, uuid: str) -> Iterator[None]:
        """Delete the instance's files that the block leaves unused, however it ends."""
        with self._lock:
            self._busy[uuid] += 1
        try:
            for file in self._used(uuid):
                if folder.owner(file) == uuid:
                    self.mark(file)
            yield
        finally:
            with self._lock:
                self._busy -= collections.Counter([uuid])
            self.empty(uuid)

    def mark(self, file: Path) -> None:
        """Have the enclosing deleting_unused() delete a file if it ends up unused.

        Never raises, as a full file system must not stop the delete that frees it.
        """
        if file.parent.parent != self._registry:
            return
        try:
            self._marks.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                (self._marks / file.name).symlink_to(file)
            folder.sync(self._marks)
        except OSError as error:
            LOG.error(
                "Cannot mark %s for deletion, so it may stay on its drive; "
                "nova-diskanti audit lists such files. Cause: %s",
                file,
                error,
            )

    def keep(self, file: Path) -> None:
        """Have the enclosing deleting_unused() leave a file whose link it replaces.

        With no link, the file is never marked again.
        """
        self._marks.mkdir(exist_ok=True)
        folder.write(self._marks / f"{file.name}{_KEEP}", "")

    def empty(self, uuid: str = "") -> None:
        """Delete the marked, unused files of one instance or all; unmark the rest."""
        for mark in self._marks.glob(f"{uuid}*"):
            try:
                self._delete_or_unmark(mark)
            except OSError as error:
                LOG.warning(
                    "Cannot delete %s. The periodic task will try again. Cause: %s",
                    mark.name,
                    error,
                )

    def _used(self, uuid: str) -> set[Path]:
        folders = [folder.Folder(self._instances, uuid, end) for end in folder.SUFFIXES]
        folders += folder.kept(self._instances, uuid)
        return {file for each in folders for file in each.files()}

    def _delete_or_unmark(self, mark: Path) -> None:
        with self._lock:
            uuid = folder.owner(mark)
            if uuid is None or uuid in self._busy or not mark.is_symlink():
                return
            keep = mark.with_name(mark.name + _KEEP)
            if keep.exists():
                mark.unlink()
                folder.sync(self._marks)
                keep.unlink()
                return
            # By name, so that a link which an operator has redirected still counts.
            if mark.name in {file.name for file in self._used(uuid)}:
                mark.unlink()
                return
            file = mark.readlink()
        if drive_io.call(file, _delete, file):
            mark.unlink(missing_ok=True)
            LOG.info("Deleted %s.", file)


def _delete(file: Path) -> bool:
    """Delete a file and its temporary files. False if its drive is missing."""
    if not file.parent.is_dir():
        return False
    for path in (*folder.temporaries(file), file):
        path.unlink(missing_ok=True)
    folder.sync(file.parent)
    return True

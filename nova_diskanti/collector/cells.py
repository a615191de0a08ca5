"""Reading the cells' databases at the same time, each within a time limit."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nova import context as nova_context
from nova import objects

from nova_diskanti.cloud import lookups

T = TypeVar("T")


class Cells:
    """The cells of the API database. One that fails is not asked again."""

    def __init__(self, *, cell0: bool = False) -> None:
        found = objects.CellMappingList.get_all(nova_context.get_admin_context())
        self._all = {c.uuid: c for c in found if cell0 or not c.is_cell0()}
        self._failed: dict[str, Exception] = {}

    @property
    def errors(self) -> dict[str, Exception]:
        """Why each cell could not be read, by name."""
        return {self._all[uuid].name or uuid: e for uuid, e in self._failed.items()}

    def gather(self, read: Callable[[Any], T], seconds: float) -> dict[str, T]:
        """Return the answer of each cell that gives one, by the cell's UUID."""
        asked = [c for uuid, c in self._all.items() if uuid not in self._failed]
        answers, errors = gather(asked, read, seconds)
        self._failed |= errors
        return answers


def gather(
    cells: Iterable[Any], read: Callable[[Any], T], seconds: float
) -> tuple[dict[str, T], dict[str, Exception]]:
    """Call ``read`` with an admin context targeted at each cell.

    Returns the answers, and the errors of the other cells, both by cell UUID.
    """

    def limited(there: Any) -> T:
        # Nova has five workers for all cells, and does not free one at its time limit.
        return lookups.call(lambda: read(there), seconds)

    cells, context = list(cells), nova_context.get_admin_context()
    # Each call ends by itself. This allows for those that wait for a worker.
    in_all = seconds * (len(cells) + 1)
    results = nova_context.scatter_gather_cells(context, cells, in_all, limited)
    answers: dict[str, T] = {}
    errors: dict[str, Exception] = {}
    for cell in cells:
        result = results[cell.uuid]
        if result is nova_context.did_not_respond_sentinel:
            errors[cell.uuid] = lookups.NoAnswer(f"no answer in {in_all:g} s")
        elif isinstance(result, Exception):
            errors[cell.uuid] = result
        else:
            answers[cell.uuid] = result
    return answers, errors


@dataclass
class _Read:
    started: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)


#: Each cell's last read that ran out of time, by the cell's UUID.
_OVERDUE: dict[str, _Read] = {}


def gather_responsive(
    wanted: Iterable[Any], call: Callable[[Any], T], seconds: float | None
) -> tuple[dict[str, T], dict[str, Exception]]:
    """Do as gather(), but do not wait again for a cell that is known to hang.

    Without ``seconds``, the limit is Nova's own.
    """
    limit = nova_context.CELL_TIMEOUT if seconds is None else seconds
    reads: dict[str, _Read] = {}

    def tracked(there: Any) -> T:
        read = reads[there.cell_uuid] = _Read()
        try:
            return call(there)
        finally:
            read.ended.set()

    by_uuid = {cell.uuid: cell for cell in wanted}
    asked = [cell for uuid, cell in by_uuid.items() if not _hangs(uuid, limit)]
    answers, errors = gather(asked, tracked, limit)
    _OVERDUE.update({uuid: reads[uuid] for uuid in errors if uuid in reads})
    silence = lookups.NoAnswer("an earlier read is still running")
    return answers, dict.fromkeys(by_uuid.keys() - answers.keys(), silence) | errors


def read(context: Any, cell: Any, call: Callable[[Any], T]) -> T:
    """Read one cell for one request, with none of the few workers that cells share."""
    with nova_context.target_cell(context, cell) as there:
        return lookups.call(lambda: call(there), nova_context.CELL_TIMEOUT)


def _hangs(cell: str, limit: float) -> bool:
    """Let a cell's overdue read have ``limit`` seconds, and say whether it still runs.

    A connection can hang after its database is back, so an old read says nothing.
    """
    if (read := _OVERDUE.get(cell)) is None:
        return False
    age = time.monotonic() - read.started
    return age < nova_context.CELL_TIMEOUT and not read.ended.wait(max(0, limit - age))

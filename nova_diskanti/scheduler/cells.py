"""Reading cells all at once, so that one that hangs costs only its own part."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nova import context as nova_context

from nova_diskanti.exception import DiskantiError

Result = TypeVar("Result")


class CellUnavailable(DiskantiError):
    """A cell's database did not answer in time."""


@dataclass(eq=False)
class _Read:
    cell: str
    started: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)


#: The reads that ran out of time. Each holds a thread of Nova's small pool.
_OVERDUE: list[_Read] = []
_LOCK = threading.Lock()


def read_all(
    context: Any,
    cells: Iterable[Any],
    call: Callable[[Any], Any],
    seconds: float | None = None,
) -> dict[str, Any]:
    """Do as scatter_gather_cells(), but do not ask a cell that is known to hang.

    Otherwise its reads would fill Nova's pool, and no cell could be read.
    """
    limit = nova_context.CELL_TIMEOUT if seconds is None else seconds
    reads: list[_Read] = []

    def tracked(there: Any) -> Any:
        reads.append(read := _Read(there.cell_uuid))
        try:
            return call(there)
        finally:
            read.ended.set()

    cells = list(cells)
    asked = [cell for cell in cells if not _hangs(cell.uuid, limit)]
    answers = nova_context.scatter_gather_cells(context, asked, limit, tracked)
    with _LOCK:
        _OVERDUE[:] = [read for read in (*_OVERDUE, *reads) if not read.ended.is_set()]
    silence = nova_context.did_not_respond_sentinel
    return {cell.uuid: answers.get(cell.uuid, silence) for cell in cells}


def read(context: Any, cell: Any, call: Callable[[Any], Result]) -> Result:
    """Return what ``call`` reads from one cell, or raise what it raised."""
    answer = read_all(context, [cell], call)[cell.uuid]
    if answer is nova_context.did_not_respond_sentinel:
        raise CellUnavailable(f"the database of cell {cell.identity} does not answer")
    if isinstance(answer, Exception):
        raise answer
    return answer


def _hangs(cell: str, limit: float) -> bool:
    """Wait until a cell's overdue read has had ``limit`` seconds; say if it still runs.

    A connection can hang after its database is back. So the cell is asked again all
    the same, at intervals that double with each read that is stuck.
    """
    with _LOCK:
        stuck = [r for r in _OVERDUE if r.cell == cell and not r.ended.is_set()]
    if not stuck:
        return False
    age = time.monotonic() - stuck[-1].started
    if age > nova_context.CELL_TIMEOUT * 2 ** len(stuck):
        return False
    return not stuck[-1].ended.wait(max(0.0, limit - age))

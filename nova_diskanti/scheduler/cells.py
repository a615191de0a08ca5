"""Reading cells for requests, so that one that hangs does not delay every batch."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from nova import context as nova_context

from nova_diskanti.cloud import cells, timeouts

Result = TypeVar("Result")


@dataclass
class _Read:
    started: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)


#: Each cell's last read that ran out of time, by the cell's UUID.
_OVERDUE: dict[str, _Read] = {}


def read_all(
    wanted: Iterable[Any], call: Callable[[Any], Result], seconds: float | None
) -> tuple[dict[str, Result], dict[str, Exception]]:
    """Do as cells.gather(), but do not wait again for a cell that is known to hang.

    Without ``seconds``, the limit is Nova's own.
    """
    limit = nova_context.CELL_TIMEOUT if seconds is None else seconds
    reads: dict[str, _Read] = {}

    def tracked(there: Any) -> Result:
        read = reads[there.cell_uuid] = _Read()
        try:
            return call(there)
        finally:
            read.ended.set()

    by_uuid = {cell.uuid: cell for cell in wanted}
    asked = [cell for uuid, cell in by_uuid.items() if not _hangs(uuid, limit)]
    answers, errors = cells.gather(asked, tracked, limit)
    _OVERDUE.update({uuid: reads[uuid] for uuid in errors if uuid in reads})
    silence = timeouts.NoAnswer("an earlier read is still running")
    return answers, dict.fromkeys(by_uuid.keys() - answers.keys(), silence) | errors


def read(context: Any, cell: Any, call: Callable[[Any], Result]) -> Result:
    """Read one cell for one request, with none of the few workers that cells share."""
    with nova_context.target_cell(context, cell) as there:
        return timeouts.call(lambda: call(there), nova_context.CELL_TIMEOUT)


def _hangs(cell: str, limit: float) -> bool:
    """Let a cell's overdue read have ``limit`` seconds, and say whether it still runs.

    A connection can hang after its database is back, so an old read says nothing.
    """
    if (read := _OVERDUE.get(cell)) is None:
        return False
    age = time.monotonic() - read.started
    return age < nova_context.CELL_TIMEOUT and not read.ended.wait(max(0, limit - age))

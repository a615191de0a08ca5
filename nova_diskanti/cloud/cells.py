"""Reading the cells' databases at the same time, each within a time limit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from nova import context as nova_context

from nova_diskanti.cloud import timeouts

T = TypeVar("T")


def name(cell: Any) -> str:
    return str(cell.name or cell.uuid)


def gather(
    cells: Iterable[Any], read: Callable[[Any], T], seconds: float
) -> tuple[dict[str, T], dict[str, Exception]]:
    """Call ``read`` with an admin context targeted at each cell.

    Returns the answers, and the errors of the other cells, both by cell UUID.
    """
    cells = list(cells)
    # Each call ends by itself. This allows for those that wait for a worker.
    in_all = seconds * (len(cells) + 1)
    results = nova_context.scatter_gather_cells(
        nova_context.get_admin_context(), cells, in_all, _Call(read, seconds).run
    )
    answers: dict[str, T] = {}
    errors: dict[str, Exception] = {}
    for cell in cells:
        result = results[cell.uuid]
        if result is nova_context.did_not_respond_sentinel:
            errors[cell.uuid] = timeouts.NoAnswer(f"no answer in {in_all:g} s")
        elif isinstance(result, Exception):
            errors[cell.uuid] = result
        else:
            answers[cell.uuid] = result
    return answers, errors


@dataclass(frozen=True)
class _Call(Generic[T]):
    """Frees Nova's worker at the time limit, which Nova does not.

    It has five for all cells. A cell that hangs would take one more at each reading,
    until no cell could be read.
    """

    read: Callable[[Any], T]
    seconds: float

    def run(self, context: Any) -> T:
        return timeouts.call(lambda: self.read(context), self.seconds)

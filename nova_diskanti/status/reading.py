"""What the checks ask of the collector. Nothing is waited for without a limit."""

from collections.abc import Callable
from typing import Any, TypeVar

from nova_diskanti.cloud import lookups
from nova_diskanti.collector import nova_db
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.records import Aggregate, Node
from nova_diskanti.exception import DiskantiError
from nova_diskanti.status.finding import cause

T = TypeVar("T")

_DATABASE = "the database", "[database] connection"
_PLACEMENT = "Placement", "[placement]"
_API_DATABASE = "the API database", "[api_database] connection"


class Unreachable(DiskantiError):
    """Something that a check must read gave no answer."""


class Reading:
    """The cloud, as far as it answers within ``timeout`` seconds to each question."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._failed: dict[str, Unreachable] = {}
        self._cells: Cells | None = None

    def ask(self, what: str, setting: str, read: Callable[[], T], more: float = 0) -> T:
        """Return what ``read`` gets from ``what``, unless that has failed before."""
        if what not in self._failed:
            try:
                return lookups.call(read, self.timeout + more)
            except Exception as error:
                self._failed[what] = _unreachable(what, setting, error)
        raise self._failed[what]

    def flavors(self) -> list[Any]:
        return self.ask(*_API_DATABASE, nova_db.flavors)

    def aggregates(self) -> list[Aggregate]:
        return self.ask(*_API_DATABASE, nova_db.aggregates)

    def scheduler_hosts(self) -> list[str]:
        return self.ask(*_DATABASE, nova_db.scheduler_hosts)

    def nodes(self, *, trees: bool = False) -> list[Node]:
        """Return the nodes of all cells. Part of them would give wrong findings."""
        cells = self._cells = self._cells or self.ask(*_API_DATABASE, Cells)
        found = nova_db.nodes(cells, self.aggregates(), self.timeout)
        if cells.errors:
            raise _unreachable(
                f"the database of cell {' and of cell '.join(cells.errors)}",
                "its URL in `nova-manage cell_v2 list_cells`",
                next(iter(cells.errors.values())),
            )
        if trees:
            self.ask(*_PLACEMENT, lambda: nova_db.add_trees(found, allocations=False))
        return found


def _unreachable(what: str, setting: str, error: Exception) -> Unreachable:
    late = isinstance(error, lookups.NoAnswer)
    why = f"gave {error}" if late else f"failed ({cause(error)})"
    return Unreachable(
        f"{what} {why}. See that it is running, and that {setting} is right"
    )

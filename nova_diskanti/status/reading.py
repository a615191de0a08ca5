"""What the checks read from the cloud. Nothing is waited for without a limit."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

from nova import context as nova_context
from nova import objects, servicegroup

from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.trees import Tree, read_trees
from nova_diskanti.exception import DiskantiError
from nova_diskanti.status.finding import cause

T = TypeVar("T")

_API_DATABASE = "the API database", "[api_database] connection"


class Unreachable(DiskantiError):
    """Something that a check must read gave no answer."""


class Reading:
    """The cloud, as far as it answers within ``timeout`` seconds to each question."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._failed: dict[str, Unreachable] = {}

    def ask(self, what: str, setting: str, read: Callable[[], T], more: float = 0) -> T:
        """Return what ``read`` gets from ``what``. One that fails is not asked again.

        Nova's clients retry for minutes or for ever, and cannot be interrupted. One
        that overruns is left behind in its thread.
        """
        if what in self._failed:
            raise self._failed[what]
        answer: futures.Future[T] = futures.Future()

        def run() -> None:
            try:
                answer.set_result(read())
            except Exception as error:
                answer.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(self.timeout + more)
        if not answer.done():
            why = f"gave no answer in {self.timeout + more:g} s"
        elif error := answer.exception():
            why = f"failed ({cause(error)})"
        else:
            return answer.result()
        self._failed[what] = Unreachable(
            f"{what} {why}. See that it is running, and that {setting} is right"
        )
        raise self._failed[what]

    def flavors(self) -> list[Any]:
        """Return the flavors that can be booted, private ones too."""
        found = self.ask(*_API_DATABASE, lambda: objects.FlavorList.get_all(_admin()))
        return [flavor for flavor in found if not flavor.disabled]

    def aggregates(self) -> list[Any]:
        return list(
            self.ask(*_API_DATABASE, lambda: objects.AggregateList.get_all(_admin()))
        )

    def nodes(self) -> list[Any]:
        cells = self.ask(
            *_API_DATABASE, lambda: objects.CellMappingList.get_all(_admin())
        )
        return [n for cell in cells if not cell.is_cell0() for n in self._nodes(cell)]

    def capacities(self, nodes: list[Any]) -> dict[str, Tree]:
        """Return the nodes' trees without claims, which take a call a provider."""

        def get(path: str) -> Json:
            unwanted = path.endswith("/allocations")
            return {"allocations": {}} if unwanted else Placement().get(path)

        uuids = [node.uuid for node in nodes]
        return self.ask("Placement", "[placement]", lambda: read_trees(get, uuids))

    def scheduler_hosts(self) -> list[str]:
        """Return the hosts whose scheduler has reported lately."""

        def read() -> list[str]:
            found = objects.ServiceList.get_by_binary(
                _admin(), "nova-scheduler", include_disabled=True
            )
            is_up = servicegroup.API().service_is_up
            return sorted(service.host for service in found if is_up(service))

        return self.ask("the database", "[database] connection", read)

    def _nodes(self, cell: Any) -> Any:
        def read() -> Any:
            with nova_context.target_cell(_admin(), cell) as there:
                return objects.ComputeNodeList.get_all(there)

        what = f"the database of cell {cell.name or cell.uuid}"
        return self.ask(what, "its URL in `nova-manage cell_v2 list_cells`", read)


def _admin() -> Any:
    return nova_context.get_admin_context()

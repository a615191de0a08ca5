"""What the checks read from the cloud. Nothing is waited for without a limit."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from nova import context as nova_context
from nova import objects, servicegroup

from nova_diskanti.cloud import cells, timeouts
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.trees import Tree, read_trees
from nova_diskanti.exception import DiskantiError
from nova_diskanti.status.finding import cause

T = TypeVar("T")

_API_DATABASE = "the API database", "[api_database] connection"
_CELLS = "the cells"


class Unreachable(DiskantiError):
    """Something that a check must read gave no answer."""


class Reading:
    """The cloud, as far as it answers within ``timeout`` seconds to each question."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._failed: dict[str, Unreachable] = {}

    def ask(self, what: str, setting: str, read: Callable[[], T], more: float = 0) -> T:
        """Return what ``read`` gets from ``what``, unless that has failed before."""
        if what not in self._failed:
            try:
                return timeouts.call(read, self.timeout + more)
            except Exception as error:
                self._failed[what] = _unreachable(what, setting, error)
        raise self._failed[what]

    def flavors(self) -> list[Any]:
        """Return the flavors that can be booted, private ones too."""
        found = self.ask(*_API_DATABASE, lambda: objects.FlavorList.get_all(_admin()))
        return [flavor for flavor in found if not flavor.disabled]

    def aggregates(self) -> list[Any]:
        return list(
            self.ask(*_API_DATABASE, lambda: objects.AggregateList.get_all(_admin()))
        )

    def aggregates_by_host(self) -> defaultdict[str, list[Any]]:
        member_of = defaultdict(list)
        for aggregate in self.aggregates():
            for host in aggregate.hosts:
                member_of[host].append(aggregate)
        return member_of

    def nodes(self) -> list[Any]:
        """Return the nodes of all cells. Part of them would give wrong findings."""
        if _CELLS in self._failed:
            raise self._failed[_CELLS]
        mappings = self.ask(
            *_API_DATABASE, lambda: objects.CellMappingList.get_all(_admin())
        )
        real = [cell for cell in mappings if not cell.is_cell0()]
        found, errors = cells.gather(
            real, objects.ComputeNodeList.get_all, self.timeout
        )
        if errors:
            names = [cells.name(cell) for cell in real if cell.uuid in errors]
            self._failed[_CELLS] = _unreachable(
                f"the database of cell {' and of cell '.join(names)}",
                "its URL in `nova-manage cell_v2 list_cells`",
                next(iter(errors.values())),
            )
            raise self._failed[_CELLS]
        return [node for nodes in found.values() for node in nodes]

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


def _unreachable(what: str, setting: str, error: Exception) -> Unreachable:
    late = isinstance(error, timeouts.NoAnswer)
    why = f"gave {error}" if late else f"failed ({cause(error)})"
    return Unreachable(
        f"{what} {why}. See that it is running, and that {setting} is right"
    )


def _admin() -> Any:
    return nova_context.get_admin_context()

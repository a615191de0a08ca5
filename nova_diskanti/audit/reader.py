"""Asking the collector for the whole cloud, and again for a part of it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from nova import context as nova_context

from nova_diskanti.audit.findings import Finding, Kind
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.layouts import DriveDetails, HostLayout
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import consumers, drive_states, nova_db
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.drive_states import DriveState
from nova_diskanti.collector.host_layouts import HostLayouts
from nova_diskanti.collector.records import Consumers, Node, Resources


@dataclass(frozen=True)
class View:
    """One reading of the cloud. It takes time, so its parts may disagree."""

    nodes: dict[str, Node]
    #: By consumer, then by node.
    allocations: dict[str, dict[str, Resources]]
    #: Of the hosts that were asked and answered.
    layouts: dict[str, HostLayout]
    consumers: Consumers
    #: The servers that Nova has in a drive move which their host is not running.
    abandoned: frozenset[str] = frozenset()

    def is_idle(self, server: str | None) -> bool:
        """Say whether a server is known to have no operation running, or to be gone."""
        if found := self.consumers.servers.get(server or ""):
            return not found.busy
        return server is None or self.consumers.complete

    def details(self, node: Node, drive_id: str) -> DriveDetails | None:
        layout = self.layouts.get(node.host)
        return layout.details.get(drive_id) if layout else None

    def drives(self, node: Node) -> dict[str, DriveState]:
        """Return a node's drives, by ID."""
        return {
            one.id: drive_states.state(node.tree, one, self.details(node, one.id))
            for one in node.tree.drives
        }


class Reader:
    """Each view reads Placement, then the hosts, and Nova last.

    Nova records an operation before it touches an allocation or a file. So a view that
    has such a change also has the operation, if that is still running.
    """

    def __init__(self, placement: Placement, timeout: float | None) -> None:
        """With no ``timeout``, no host is asked."""
        self._placement = placement
        self._cells = Cells(cell0=True)
        found = nova_db.nodes(
            self._cells, nova_db.aggregates(), nova_context.CELL_TIMEOUT
        )
        nova_db.add_trees(found)
        self._nodes = {node.uuid: node for node in found if node.tree.names}
        #: The node of each provider in a node's tree.
        self.roots = {one: node.uuid for node in found for one in node.tree.names}
        asked = {node.host: node.context for node in found if node.tree.drives}
        self._hosts = HostLayouts({} if timeout is None else asked, timeout or 0)

    def everything(self) -> View:
        held: dict[str, dict[str, Resources]] = defaultdict(dict)
        for uuid, node in self._nodes.items():
            for consumer, allocation in node.tree.allocations.items():
                held[consumer][uuid] = allocation
        layouts, nodes = self._hosts.layouts(), self._nodes.values()
        found = consumers.read(self._cells, nodes, held, everyone=True)
        return View(self._nodes, dict(held), layouts, found, self._abandoned(found))

    def again(
        self, uuids: Collection[str], hosts: Collection[str]
    ) -> tuple[View, dict[str, Json]]:
        """Return a view that is true only of these, and their allocations as read."""
        read = {uuid: self._placement.consumer(uuid) for uuid in uuids}
        held: dict[str, dict[str, Resources]] = defaultdict(dict)
        for uuid, consumer in read.items():
            for provider, allocation in consumer["allocations"].items():
                if node := self.roots.get(provider):
                    own = held[uuid].setdefault(node, Resources())
                    for resource, amount in allocation["resources"].items():
                        own.add(provider, resource, amount)
        layouts, nodes = self._hosts.layouts(hosts), self._nodes.values()
        found = consumers.read(self._cells, nodes, uuids, everyone=False)
        view = View(self._nodes, dict(held), layouts, found, self._abandoned(found))
        return view, read

    def _abandoned(self, found: Consumers) -> frozenset[str]:
        def has_stopped(node: Node, server: str) -> bool:
            moving = self._hosts.is_moving(node.host, server)
            return not node.up if moving is None else not moving

        return frozenset(
            uuid
            for uuid, one in found.servers.items()
            if one.in_drive_move
            and one.node
            and has_stopped(self._nodes[one.node], uuid)
        )

    def over_capacity(self, view: View) -> Iterator[Finding]:
        for node, uuid, resource, usage in nova_db.over_capacity(self._nodes.values()):
            used, limit = usage
            if drive := dict(node.tree.drives).get(uuid):
                name = view.drives(node)[drive].name
                detail = f"drive {name} has {used} GB allocated of {limit}"
                advice = "Migrate servers off the drive, or lower its `reserved`."
            else:
                name = node.tree.names[uuid]
                detail = f"{name} has {used} {resource} allocated of {limit}"
                advice = (
                    "Migrate servers off the host, raise its allocation ratio, or "
                    "lower its `reserved`."
                )
            yield Finding(Kind.OVER_CAPACITY, detail, advice, node.host, drive=drive)

    def unchecked(self) -> Iterator[Finding]:
        for cell, error in self._cells.errors.items():
            advice = "Restore the cell's database. Until then, no leak is reported."
            yield Finding(Kind.NOT_CHECKED, f"cell {cell}: {error!r}", advice)
        for host, why in self._hosts.failed.items():
            advice = (
                "See that nova-compute runs there, with this release of "
                "diskanti.Driver. --skip-hosts checks the allocations alone."
            )
            yield Finding(Kind.NOT_CHECKED, f"its files: {why}", advice, host)

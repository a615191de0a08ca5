"""A cloud's records from the compute and Placement APIs. This needs no Nova."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable

from nova_diskanti.cloud import disks, down_cells
from nova_diskanti.cloud.api import Api, Get, Json, NotFound
from nova_diskanti.collector import flavor_resources, records, trees
from nova_diskanti.collector.records import Cloud, Node, NovaFlavor, Server, Tree
from nova_diskanti.files.text import counted, some

#: The oldest that say enough, which Stein has. From 2.88 on, a hypervisor has no
#: size, and listing one may wait for its host.
_MICROVERSIONS = {"compute": "2.69", "placement": "1.29"}
_NODENAME = "OS-EXT-SRV-ATTR:hypervisor_hostname"


class Rest:
    def __init__(self, api: Api) -> None:
        self.api = api.at(**_MICROVERSIONS)
        self._placement: Get = functools.partial(self.api.get, "placement")

    def read(self, check: Callable[[Cloud], None] = lambda cloud: None) -> Cloud:
        """Read Nova, call ``check``, and then read Placement, which takes longest.

        A server that arrives in between is then an allocation with no server, which
        keeps its host occupied.
        """
        zones, nodes = self.zones(), self.nodes()
        aggregates = self.add_zones_and_aggregates(nodes, zones)
        listed = self._servers()
        found = self.api.listing("/os-server-groups", "server_groups", all_projects="1")
        fields = operator.itemgetter("id", "name", "policy", "rules", "members")
        groups = [records.ServerGroup(*fields(one)) for one in found]
        self.zones()  # A cell that has gone down since is missing from those lists.
        servers = list(map(server, listed))
        cloud = Cloud(records.by_name(nodes), servers, groups, aggregates)
        check(cloud)
        self.add_trees(nodes)
        shared = trees.add_shared(self._placement, nodes)
        places = {(node.host, node.nodename): node for node in nodes}
        servers = [
            _on_node(one, places.get((one.host or "", shown.get(_NODENAME, ""))))
            for one, shown in zip(servers, listed, strict=True)
        ]
        return dataclasses.replace(cloud, servers=servers, shared=shared)

    def zones(self) -> dict[str, str]:
        """Return the availability zone of each compute host, if every cell answers."""
        found = down_cells.services(self.api)
        if lost := down_cells.hosts(found):
            raise down_cells.CellDown(
                f"the cell of {counted(len(lost), 'host')} ({some(lost)}) is down, and "
                "Nova lists no hypervisor until it answers; restore its database"
            )
        return {one["host"]: one["zone"] for one in found}

    def nodes(self, **query: str) -> list[Node]:
        """Return the compute nodes, without their zones, aggregates or trees.

        Call zones() first: it names a cell that is down, where this gives a 500.
        """
        found = self.api.listing("/os-hypervisors/detail", "hypervisors", **query)
        return list(map(node, found))

    def add_zones_and_aggregates(
        self, nodes: list[Node], zones: dict[str, str]
    ) -> list[records.Aggregate]:
        """Give the nodes theirs, and return every aggregate."""
        for node in nodes:
            node.zone = zones.get(node.host, "")
        aggregates = [
            records.Aggregate(one["uuid"], one["name"], one["metadata"], one["hosts"])
            for one in self.api.get("compute", "/os-aggregates")["aggregates"]
        ]
        records.add_aggregates(nodes, aggregates)
        return aggregates

    def add_trees(self, nodes: list[Node], *, allocations: bool = True) -> None:
        trees.add_trees(self._placement, nodes, allocations=allocations)

    def tree(self, node: str) -> Tree:
        return trees.read_tree(self._placement, node)

    def flavors(self) -> list[NovaFlavor]:
        """Return the flavors that can be booted, private ones too."""
        found = self.api.listing("/flavors/detail", "flavors", is_public="none")
        return list(map(flavor, found))

    def servers(self, **filters: str) -> list[Server]:
        """Return the servers of all projects, less any in a cell that is down."""
        return list(map(server, self._servers(**filters)))

    def server(self, uuid: str) -> Server | None:
        try:
            return server(self.api.get("compute", f"/servers/{uuid}")["server"])
        except NotFound:
            return None

    def migrations(self, **query: str) -> dict[str, str]:
        """Return the server of each of the latest migrations, the newest first."""
        found = self.api.get("compute", "/os-migrations", **query)["migrations"]
        return {one["uuid"]: one["instance_uuid"] for one in found if one["uuid"]}

    def changed_drives(self, server: str) -> bool:
        """Say whether a disk of a server was ever moved or replaced within a host."""
        path = f"/servers/{server}/os-instance-actions"
        with contextlib.suppress(NotFound):
            actions = self.api.listing(path, "instanceActions")
            return any(one["action"].startswith("diskanti_") for one in actions)
        return False

    def nodes_of(self, consumer: str) -> set[str]:
        """Return the roots of the providers on which a consumer has allocations."""
        return {
            self._placement(f"/resource_providers/{provider}")["root_provider_uuid"]
            for provider in self._placement(f"/allocations/{consumer}")["allocations"]
        }

    def _servers(self, **filters: str) -> list[Json]:
        filters["all_tenants"] = "1"
        found = self.api.listing("/servers/detail", "servers", **filters)
        once = {one["id"]: one for one in found if "flavor" in one}
        return sorted(once.values(), key=lambda one: (one.get("name") or "", one["id"]))


def node(shown: Json) -> Node:
    return Node(
        shown["id"],
        shown["service"]["host"],
        shown["hypervisor_hostname"],
        shown["state"] == "up",
        shown["status"] == "disabled",
        shown["service"]["disabled_reason"],
        shown["hypervisor_type"],
        shown["vcpus"] or 0,
        shown["memory_mb"] or 0,
    )


def flavor(shown: Json) -> NovaFlavor:
    return NovaFlavor(
        shown.get("original_name") or shown.get("name") or "unnamed",
        shown["vcpus"],
        shown["ram"],
        shown["disk"] or 0,
        shown.get("ephemeral") or shown.get("OS-FLV-EXT-DATA:ephemeral") or 0,
        shown["swap"] or 0,
        tuple(sorted(shown.get("extra_specs", {}).items())),
        shown.get("id", ""),
    )


def server(shown: Json) -> Server:
    """Most fields are missing where the server's cell is down."""
    own = flavor(shown["flavor"])
    device = flavor_resources.device(own)
    return Server(
        shown["id"],
        shown.get("OS-EXT-STS:vm_state"),
        name=shown.get("name") or "",
        host=shown.get("OS-EXT-SRV-ATTR:host"),
        task_state=shown.get("OS-EXT-STS:task_state"),
        locked=shown.get("locked", False),
        metadata=shown.get("metadata", {}),
        flavor=own,
        volume_backed=not shown["image"],
        hardware_blocker=device and f"its flavor has {device}",
        status=shown["status"],
    )


def _on_node(one: Server, node: Node | None) -> Server:
    allocation = node.tree.allocations.get(one.uuid) if node else None
    on_volume, layout = flavor_resources.is_volume_backed(one, allocation), None
    with contextlib.suppress(disks.InvalidLayout):
        layout = flavor_resources.layout(one.flavor, volume_backed=on_volume)
    uuid = node.uuid if node else None
    return dataclasses.replace(one, node=uuid, volume_backed=on_volume, layout=layout)

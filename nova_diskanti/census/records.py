"""What the compute API says of nodes, flavors, servers and groups.

Fields have the names of Nova's own objects, so the rules in ``cloud`` read both.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from nova_diskanti.cloud import down_cells
from nova_diskanti.cloud.api import Api, Json
from nova_diskanti.cloud.trees import Get
from nova_diskanti.files.text import counted, some

#: The oldest that say enough, which Stein has. From 2.88 on, a hypervisor has no
#: size, and listing one may wait for its host.
MICROVERSIONS = {"compute": "2.69", "placement": "1.29"}


class Aggregate(NamedTuple):
    name: str
    metadata: Mapping[str, str]


class Group(NamedTuple):
    uuid: str
    name: str
    policy: str
    rules: Json
    members: list[str]


@dataclass(frozen=True)
class Node:
    uuid: str
    host: str
    nodename: str
    up: bool
    disabled: bool
    bare_metal: bool
    vcpus_total: int
    total_usable_ram_mb: int
    aggregates: tuple[Aggregate, ...] = ()

    @classmethod
    def of(cls, hypervisor: Json, *aggregates: Aggregate) -> Self:
        return cls(
            hypervisor["id"],
            hypervisor["service"]["host"],
            hypervisor["hypervisor_hostname"],
            hypervisor["state"] == "up",
            hypervisor["status"] == "disabled",
            hypervisor["hypervisor_type"] == "ironic",
            hypervisor["vcpus"] or 0,
            hypervisor["memory_mb"] or 0,
            aggregates,
        )


@dataclass(frozen=True)
class Spec:
    """A flavor of Nova's: one on offer, or the copy that a server keeps."""

    name: str
    vcpus: int
    memory_mb: int
    root_gb: int
    ephemeral_gb: int
    swap: int
    specs: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, flavor: Json) -> Self:
        return cls(
            flavor.get("original_name") or flavor.get("name") or "unnamed",
            flavor["vcpus"],
            flavor["ram"],
            flavor["disk"] or 0,
            flavor.get("ephemeral") or flavor.get("OS-FLV-EXT-DATA:ephemeral") or 0,
            flavor["swap"] or 0,
            tuple(sorted(flavor.get("extra_specs", {}).items())),
        )

    @functools.cached_property
    def extra_specs(self) -> dict[str, str]:
        return dict(self.specs)


@dataclass(frozen=True)
class Server:
    uuid: str
    name: str
    status: str
    host: str | None
    nodename: str | None
    flavor: Spec
    has_image: bool
    vm_state: str | None
    task_state: str | None
    locked: bool
    metadata: Mapping[str, str]

    @classmethod
    def of(cls, server: Json) -> Self:
        """Most fields are missing where the server's cell is down."""
        return cls(
            server["id"],
            server.get("name") or "",
            server["status"],
            server.get("OS-EXT-SRV-ATTR:host"),
            server.get("OS-EXT-SRV-ATTR:hypervisor_hostname"),
            Spec.of(server["flavor"]),
            bool(server["image"]),
            server.get("OS-EXT-STS:vm_state"),
            server.get("OS-EXT-STS:task_state"),
            server.get("locked", False),
            server.get("metadata", {}),
        )

    @property
    def vcpus(self) -> int:
        return self.flavor.vcpus

    @property
    def memory_mb(self) -> int:
        return self.flavor.memory_mb


def placement(api: Api) -> Get:
    return functools.partial(api.get, "placement")


def zones(api: Api) -> dict[str, str]:
    """Return the availability zone of each compute host, if every cell answers."""
    found = down_cells.services(api)
    if lost := down_cells.hosts(found):
        raise down_cells.CellDown(
            f"the cell of {counted(len(lost), 'host')} ({some(lost)}) is down, and "
            "Nova lists no hypervisor until every cell's database answers"
        )
    return {one["host"]: one["zone"] for one in found}


def nodes(api: Api) -> list[Node]:
    within = defaultdict(list)
    for one in api.get("compute", "/os-aggregates")["aggregates"]:
        for host in one["hosts"]:
            within[host].append(Aggregate(one["name"], one["metadata"]))
    found = api.listing("/os-hypervisors/detail", "hypervisors")
    return [Node.of(one, *within[one["service"]["host"]]) for one in found]


def flavors(api: Api) -> dict[Spec, str]:
    """Return the flavors on offer, private ones too, each with its ID."""
    found = api.listing("/flavors/detail", "flavors", is_public="none")
    return {Spec.of(one): one["id"] for one in found}


def servers(api: Api, **filters: str) -> list[Server]:
    """Return the servers of all projects, less any in a cell that is down."""
    found = api.listing("/servers/detail", "servers", all_tenants="1", **filters)
    once = {one["id"]: Server.of(one) for one in found if "flavor" in one}
    return sorted(once.values(), key=lambda server: (server.name, server.uuid))


def groups(api: Api) -> list[Group]:
    found = api.listing("/os-server-groups", "server_groups", all_projects="1")
    return [
        Group(one["id"], one["name"], one["policy"], one["rules"], one["members"])
        for one in found
    ]

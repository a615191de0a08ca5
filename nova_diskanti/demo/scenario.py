"""The demo's hardware and burst, and how each scheduler is set up for them."""

import contextlib
import dataclasses
import random
from collections.abc import Iterator, Mapping

from nova_diskanti.cloud import drives
from nova_diskanti.demo.cloud import DISKANTI, STOCK, Config, EmbeddedCloud, Json
from nova_diskanti.demo.hypervisor import Hardware

GB = 1024


@dataclasses.dataclass(frozen=True)
class HostType:
    name: str
    count: int
    hardware: Hardware
    cost: int

    @property
    def hosts(self) -> list[str]:
        return [f"{self.name}-{n}" for n in range(1, self.count + 1)]


@dataclasses.dataclass(frozen=True)
class ServerType:
    """A flavor whose root and data disks must be on different drives."""

    name: str
    count: int
    vcpus: int
    ram_mb: int
    root_gb: int
    data_disks: int = 0
    data_disk_gb: int = 0

    @property
    def disks_gb(self) -> tuple[int, ...]:
        return (self.root_gb, *[self.data_disk_gb] * self.data_disks)

    def diskanti_specs(self) -> dict[str, str]:
        if not self.data_disks:
            return {}
        return {
            "diskanti:policy": "spread",
            "diskanti:ephemeral_disks": str(self.data_disks),
        }

    def stock_specs(self) -> dict[str, str]:
        """Ask stock Nova for the same thing: one isolated request group a disk."""
        groups = {
            f"resources{n}:{drives.RESOURCE_CLASS}": str(size)
            for n, size in enumerate(self.disks_gb, 1)
        }
        return {**groups, "group_policy": "isolate"}


@dataclasses.dataclass(frozen=True)
class Scenario:
    host_types: tuple[HostType, ...]
    server_types: tuple[ServerType, ...]
    #: The servers that are deleted before the cloud is consolidated.
    departures: tuple[str, ...] = ()

    @property
    def costs(self) -> dict[str, int]:
        return {host: kind.cost for kind in self.host_types for host in kind.hosts}

    def arrivals(self) -> list[Json]:
        """One request a server, shuffled the same way every time."""
        requests = [
            {"flavor": kind.name, "name": f"{kind.name}-{n}"}
            for kind in self.server_types
            for n in range(1, kind.count + 1)
        ]
        random.Random(0).shuffle(requests)
        return requests


@dataclasses.dataclass(frozen=True)
class Contender:
    """A scheduler and its configuration."""

    label: str
    manager: str
    config: Config = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Server:
    """Where a server went, as Placement has it; no host if it was not built."""

    name: str
    host: str | None
    gb_by_drive: Mapping[int, int]


MIXED = Scenario(
    host_types=(
        HostType("small", 3, Hardware(16, 64 * GB, (480, 480)), cost=60),
        HostType("general", 2, Hardware(32, 128 * GB, (960,) * 3), cost=120),
        HostType("storage", 2, Hardware(24, 96 * GB, (480, *[1920] * 4)), cost=160),
        HostType("large", 1, Hardware(64, 384 * GB, (1920,) * 4), cost=340),
    ),
    server_types=(
        ServerType("web", 6, 2, 4 * GB, root_gb=20),
        ServerType("cache", 3, 4, 32 * GB, root_gb=20),
        ServerType("db", 4, 8, 32 * GB, root_gb=40, data_disks=2, data_disk_gb=400),
        ServerType("hdfs", 2, 4, 16 * GB, root_gb=40, data_disks=4, data_disk_gb=900),
    ),
    departures=("hdfs-1", "hdfs-2", "db-1", "db-2", "cache-1", "web-1"),
)

STOCK_DEFAULT = Contender("stock Nova, default weighers", STOCK)
STOCK_PACKING = Contender(
    "stock Nova, weighers set to pack",
    STOCK,
    {
        "filter_scheduler": {
            "cpu_weight_multiplier": -1.0,
            "ram_weight_multiplier": -1.0,
            "disk_weight_multiplier": -1.0,
            # By default a host is avoided while it builds, which undoes packing.
            "io_ops_weight_multiplier": 0.0,
        }
    },
)

#: What Placement needs to list candidates by drive in reasonable time.
_WIDE_TREES: Config = {
    "placement": {
        "max_allocation_candidates": 100,
        "allocation_candidates_generation_strategy": "breadth-first",
    },
    "workarounds": {"optimize_for_wide_provider_trees": True},
}


def diskanti(scenario: Scenario) -> Contender:
    """Our scheduler, waiting for the whole burst.

    Every service shares one Python process here, so requests that are sent
    together reach the scheduler over several seconds.
    """
    size = len(scenario.arrivals())
    batching = {"batch_window": 30, "batch_quiet_time": 30, "max_batch_size": size}
    return Contender("nova-diskanti", DISKANTI, {"diskanti": batching})


@contextlib.contextmanager
def booted(scenario: Scenario, contender: Contender) -> Iterator[EmbeddedCloud]:
    """Boot the burst on a new, empty cloud."""
    stock = contender.manager == STOCK
    with EmbeddedCloud(contender.manager, contender.config) as cloud:
        if stock:
            cloud.configure_placement(_WIDE_TREES)
        for hosts in scenario.host_types:
            for name in hosts.hosts:
                cloud.add_host(name, hosts.hardware)
            metadata = {"diskanti:cost": str(hosts.cost)}
            cloud.add_aggregate(hosts.name, hosts.hosts, metadata)
        for kind in scenario.server_types:
            cloud.add_flavor(
                kind.name,
                kind.vcpus,
                kind.ram_mb,
                kind.root_gb,
                ephemeral_gb=kind.data_disks * kind.data_disk_gb,
                specs=kind.stock_specs() if stock else kind.diskanti_specs(),
            )
        cloud.burst(scenario.arrivals())
        # A migration is a single request, and must not wait for a full batch.
        if batching := contender.config.get("diskanti"):
            cloud.runtime.reset_flags(*batching, group="diskanti")
        yield cloud


def servers(cloud: EmbeddedCloud) -> list[Server]:
    """Read back where every server is."""
    return [_read_back(cloud, server) for server in cloud.settle()]


def _read_back(cloud: EmbeddedCloud, server: Json) -> Server:
    held = cloud.drives(server["id"]) if server["status"] == "ACTIVE" else {}
    host = next((host for host, _ in held), None)
    return Server(server["name"], host, {n: gb for (_, n), gb in held.items()})

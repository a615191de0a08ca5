"""The hosts, flavors and running instances of the cloud, the same every time."""

import random
import uuid
from collections.abc import Iterator
from typing import NamedTuple

from nova_diskanti.cloud import aggregates

DRIVES = 8
USER = "user"
PROJECTS = tuple(f"project-{number:02}" for number in range(20))


class Size(NamedTuple):
    """A flavor, whose disks each need a drive, or a type of host."""

    name: str
    vcpus: int
    ram_gb: int
    disks_gb: tuple[int, ...]

    @property
    def amounts(self) -> dict[str, int]:
        return {
            "VCPU": self.vcpus,
            "MEMORY_MB": self.ram_gb * 1024,
            "DISK_GB": sum(self.disks_gb),
        }


FLAVORS = (
    Size("web", 2, 4, (20,)),
    Size("app", 4, 16, (40, 100)),
    Size("cache", 4, 32, (20,)),
    Size("db", 8, 32, (40, 400, 400)),
    Size("hdfs", 4, 16, (40, 450, 450, 450, 450)),
)
_HOST_TYPES = (
    Size("general", 48, 192, (960,) * DRIVES),
    Size("storage", 32, 128, (1920,) * DRIVES),
    Size("large", 96, 512, (1920,) * DRIVES),
)


class Instance(NamedTuple):
    uuid: str
    flavor: Size
    drives: list[int]


class Host(NamedTuple):
    size: Size
    uuid: str
    drive_uuids: list[str]
    instances: list[Instance]

    @property
    def name(self) -> str:
        return self.size.name

    @property
    def cost(self) -> int:
        return aggregates.default_cost(self.size.vcpus, self.size.ram_gb * 1024, DRIVES)


class Fleet(NamedTuple):
    cell_uuid: str
    hosts: list[Host]


def generate(count: int) -> Fleet:
    """Return hosts of each type in turn, with every second one filled."""
    rng = random.Random(0)
    fleet = Fleet(_uuid(rng), [])
    for number in range(count):
        size = _HOST_TYPES[number % len(_HOST_TYPES)]._replace(name=f"host-{number:05}")
        node = _uuid(rng)
        running = list(_running(size, rng)) if number % 2 else []
        drives = [_uuid(rng) for _ in size.disks_gb]
        instances = [Instance(_uuid(rng), *each) for each in running]
        fleet.hosts.append(Host(size, node, drives, instances))
    return fleet


def mixed(count: int, seed: str) -> list[Size]:
    rng = random.Random(seed)
    return [rng.choice(FLAVORS) for _ in range(count)]


def _uuid(rng: random.Random) -> str:
    return str(uuid.UUID(int=rng.getrandbits(128), version=4))


def _running(host: Size, rng: random.Random) -> Iterator[tuple[Size, list[int]]]:
    """Yield random instances, with their drives, until one does not fit."""
    vcpus, ram_gb, free = host.vcpus, host.ram_gb, list(host.disks_gb)
    while True:
        flavor = rng.choice(FLAVORS)
        chosen = rng.sample(range(DRIVES), len(flavor.disks_gb))
        vcpus, ram_gb = vcpus - flavor.vcpus, ram_gb - flavor.ram_gb
        for drive, gb in zip(chosen, flavor.disks_gb, strict=True):
            free[drive] -= gb
        if min(vcpus, ram_gb, *free) < 0:
            return
        yield flavor, chosen

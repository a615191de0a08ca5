"""A cloud in use, written straight into Nova's and Placement's databases."""

import random
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import os_resource_classes
import sqlalchemy
from nova.db.api import models as api_models
from nova.db.main import models as main_models
from nova.objects import service
from placement.db.sqlalchemy import models as placement_models

from nova_diskanti.cloud import drives

#: Rows by table.
Rows = dict[str, list[dict[str, Any]]]

SCHEMAS = {
    "api": api_models.BASE.metadata,
    "cell": main_models.BASE.metadata,
    "placement": placement_models.BASE.metadata,
}
DRIVES = 8
_CLASS_IDS = {name: n for n, name in enumerate(os_resource_classes.STANDARDS)}
_CLASS_IDS[drives.RESOURCE_CLASS] = 10_000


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


def host_names(count: int) -> list[str]:
    return [f"host-{number:05}" for number in range(count)]


def write(urls: dict[str, str], transport: str, hosts: int) -> None:
    """Fill empty databases with the same cloud every time."""
    rng = random.Random(0)
    rows: dict[str, Rows] = {name: defaultdict(list) for name in SCHEMAS}
    rows["api"]["cell_mappings"].append(
        {
            "id": 1,
            "uuid": _uuid(rng),
            "transport_url": transport,
            "database_connection": urls["cell"],
        }
    )
    rows["placement"]["resource_classes"] += [
        {"id": number, "name": name} for name, number in _CLASS_IDS.items()
    ]
    rows["placement"]["traits"].append({"id": 1, "name": "OWNER_NOVA"})
    for number, name in enumerate(host_names(hosts)):
        host = _HOST_TYPES[number % len(_HOST_TYPES)]._replace(name=name)
        node = _uuid(rng)
        running = list(_running(host, rng)) if number % 2 else []
        rows["api"]["host_mappings"].append({"cell_id": 1, "host": name})
        _add_node(rows["cell"], host, node, [flavor for flavor, _ in running])
        _add_tree(rows["placement"], host, node, running, rng)
    for name, schema in SCHEMAS.items():
        engine = sqlalchemy.create_engine(urls[name])
        with engine.begin() as connection:
            # VCPU's ID is 0.
            connection.exec_driver_sql("SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'")
            # No scheduler reads migrations, whose model has an index too long to make.
            tables = [t for t in schema.sorted_tables if t.name != "migrations"]
            schema.create_all(connection, tables, checkfirst=False)
            for table in tables:
                if batch := rows[name].get(table.name):
                    connection.execute(table.insert(), batch)
        engine.dispose()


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


def _add_node(rows: Rows, host: Size, node: str, running: Sequence[Size]) -> None:
    total = host.amounts
    used = {name: sum(flavor.amounts[name] for flavor in running) for name in total}
    rows["services"].append(
        {
            "uuid": node,
            "host": host.name,
            "binary": "nova-compute",
            "topic": "compute",
            "version": service.SERVICE_VERSION,
        }
    )
    rows["compute_nodes"].append(
        {
            "uuid": node,
            "host": host.name,
            "hypervisor_hostname": host.name,
            "hypervisor_type": "QEMU",
            "hypervisor_version": 7_002_000,
            "cpu_info": "{}",
            "supported_instances": '[["x86_64", "qemu", "hvm"]]',
            "vcpus": total["VCPU"],
            "vcpus_used": used["VCPU"],
            "memory_mb": total["MEMORY_MB"],
            "memory_mb_used": used["MEMORY_MB"],
            "free_ram_mb": total["MEMORY_MB"] - used["MEMORY_MB"],
            "local_gb": total["DISK_GB"],
            "local_gb_used": used["DISK_GB"],
            "free_disk_gb": total["DISK_GB"] - used["DISK_GB"],
            "cpu_allocation_ratio": 1.0,
            "ram_allocation_ratio": 1.0,
            "disk_allocation_ratio": 1.0,
            "mapped": 1,
        }
    )


def _add_tree(
    rows: Rows,
    host: Size,
    node: str,
    running: Sequence[tuple[Size, list[int]]],
    rng: random.Random,
) -> None:
    root = len(rows["resource_providers"]) + 1
    rows["resource_provider_traits"].append(
        {"resource_provider_id": root, "trait_id": 1}
    )
    tree = [(node, host.name, host.amounts)] + [
        (_uuid(rng), drives.provider_name(host.name, str(n)), _on_drive(gb))
        for n, gb in enumerate(host.disks_gb)
    ]
    for provider, (identity, name, totals) in enumerate(tree, root):
        rows["resource_providers"].append(
            {
                "id": provider,
                "uuid": identity,
                "name": name,
                "root_provider_id": root,
                "parent_provider_id": None if provider == root else root,
            }
        )
        limits = {"reserved": 0, "min_unit": 1, "step_size": 1, "allocation_ratio": 1}
        rows["inventories"] += [
            {**_key(provider, resource), **limits, "total": total, "max_unit": total}
            for resource, total in totals.items()
        ]
    for flavor, chosen in running:
        consumer = _uuid(rng)
        held = {root: flavor.amounts} | {
            root + 1 + drive: _on_drive(gb)
            for drive, gb in zip(chosen, flavor.disks_gb, strict=True)
        }
        rows["allocations"] += [
            {**_key(provider, resource), "consumer_id": consumer, "used": used}
            for provider, amounts in held.items()
            for resource, used in amounts.items()
        ]


def _on_drive(gb: int) -> dict[str, int]:
    return {drives.RESOURCE_CLASS: gb}


def _key(provider: int, resource: str) -> dict[str, int]:
    return {"resource_provider_id": provider, "resource_class_id": _CLASS_IDS[resource]}

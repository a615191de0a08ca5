"""A fleet, written straight into Nova's and Placement's databases."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import os_resource_classes
import sqlalchemy
from nova.db.api import models as api_models
from nova.db.main import models as main_models
from nova.objects import service
from placement.db.sqlalchemy import models as placement_models

from benchmarks.service.fleet import DRIVES, PROJECTS, USER, Fleet, Host, Size
from nova_diskanti.cloud import backends, drives

#: Rows by table.
Rows = dict[str, list[dict[str, Any]]]

_CLASS_IDS = {name: n for n, name in enumerate(os_resource_classes.STANDARDS)}
_CLASS_IDS[drives.RESOURCE_CLASS] = 10_000
_CLASS_IDS[drives.DEDICATED_CLASS] = 10_001
CLASS_NAMES = {number: name for name, number in _CLASS_IDS.items()}

#: Of a root provider, and then of each of its drives, as the compute driver sets them.
_TRAITS = [{"OWNER_NOVA"}] + [
    {backends.TRAITS[backends.QCOW2], drives.class_trait("ssd")}
    | drives.location_traits(f"/srv/drives/{n}", f"nvme{n}n1")
    for n in range(DRIVES)
]
_TRAIT_IDS = {name: n for n, name in enumerate(sorted(set().union(*_TRAITS)), 1)}


def write_nova(api_url: str, cell_url: str, transport: str, fleet: Fleet) -> None:
    api: Rows = defaultdict(list)
    cell: Rows = defaultdict(list)
    api["cell_mappings"].append(
        {
            "id": 1,
            "uuid": fleet.cell_uuid,
            "transport_url": transport,
            "database_connection": cell_url,
        }
    )
    for host in fleet.hosts:
        api["host_mappings"].append({"cell_id": 1, "host": host.name})
        _add_node(cell, host.size, host.uuid, [one.flavor for one in host.instances])
    _write(api_url, api_models.BASE.metadata, api)
    _write(cell_url, main_models.BASE.metadata, cell)


def write_placement(url: str, fleet: Fleet, with_drives: bool) -> None:
    """Give the seeded consumers the IDs from 1 up, which tells them from new ones."""
    rows: Rows = defaultdict(list)
    rows["resource_classes"] += [
        {"id": number, "name": name} for name, number in _CLASS_IDS.items()
    ]
    rows["traits"] += [{"id": n, "name": name} for name, n in _TRAIT_IDS.items()]
    rows["users"].append({"id": 1, "external_id": USER})
    rows["projects"] += [
        {"id": number, "external_id": name} for number, name in enumerate(PROJECTS, 1)
    ]
    for host in fleet.hosts:
        root = _add_tree(rows, host, with_drives)
        _add_instances(rows, host, root, with_drives)
    _write(url, placement_models.BASE.metadata, rows)


def _write(url: str, schema: sqlalchemy.MetaData, rows: Rows) -> None:
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    tables = [table for table in schema.sorted_tables if table.name != "migrations"]
    filled = [table for table in tables if rows.get(table.name)]
    with engine.begin() as connection:
        # VCPU's ID is 0.
        connection.exec_driver_sql("SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO'")
        schema.create_all(connection, tables, checkfirst=False)
        if (migrations := schema.tables.get("migrations")) is not None:
            # Without its indexes, as the model has one that is too long to make.
            connection.execute(sqlalchemy.schema.CreateTable(migrations))
        for table in filled:
            connection.execute(table.insert(), rows[table.name])
    with engine.begin() as connection:
        for table in filled:
            connection.exec_driver_sql(f"ANALYZE TABLE {table.name}").all()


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


def _add_tree(rows: Rows, host: Host, with_drives: bool) -> int:
    """Return the root provider's ID. Its drives have the IDs that follow."""
    root = len(rows["resource_providers"]) + 1
    tree = [(host.uuid, host.name, host.size.amounts)]
    if with_drives:
        tree += [
            (
                host.drive_uuids[n],
                drives.provider_name(host.name, str(n)),
                _on_drive(gb) | {drives.DEDICATED_CLASS: 1},
            )
            for n, gb in enumerate(host.size.disks_gb)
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
        rows["resource_provider_traits"] += [
            {"resource_provider_id": provider, "trait_id": _TRAIT_IDS[trait]}
            for trait in sorted(_TRAITS[provider - root])
        ]
        limits = {"reserved": 0, "min_unit": 1, "step_size": 1, "allocation_ratio": 1}
        rows["inventories"] += [
            {**_key(provider, resource), **limits, "total": total, "max_unit": total}
            for resource, total in totals.items()
        ]
    return root


def _add_instances(rows: Rows, host: Host, root: int, with_drives: bool) -> None:
    for consumer, flavor, chosen in host.instances:
        number = len(rows["consumers"]) + 1
        rows["consumers"].append(
            {
                "id": number,
                "uuid": consumer,
                "project_id": 1 + number % len(PROJECTS),
                "user_id": 1,
                "generation": 1,
            }
        )
        held: dict[int, Mapping[str, int]] = {root: flavor.amounts}
        if with_drives:
            for drive, gb in zip(chosen, flavor.disks_gb, strict=True):
                held[root + 1 + drive] = _on_drive(gb)
        rows["allocations"] += [
            {**_key(provider, resource), "consumer_id": consumer, "used": used}
            for provider, amounts in held.items()
            for resource, used in amounts.items()
        ]


def _on_drive(gb: int) -> dict[str, int]:
    return {drives.RESOURCE_CLASS: gb}


def _key(provider: int, resource: str) -> dict[str, int]:
    return {"resource_provider_id": provider, "resource_class_id": _CLASS_IDS[resource]}

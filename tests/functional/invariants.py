"""What must hold in Placement whenever the cloud is at rest.

None of this uses the scheduler's code, so that it cannot share its mistakes.
"""

import collections

import sqlalchemy
from nova import context, objects
from placement import db_api

from nova_diskanti.cloud import drives

UNFINISHED = {"queued", "preparing", "running", "migrating", "finished"}

# From Placement's tables: its API would take two calls for each provider.
_CLAIMS = """allocations a
    JOIN resource_providers p ON p.id = a.resource_provider_id
    JOIN resource_classes c ON c.id = a.resource_class_id"""
_ALLOCATIONS = sqlalchemy.text(f"""
    SELECT a.consumer_id, root.name, p.uuid, c.name, a.used FROM {_CLAIMS}
    JOIN resource_providers root ON root.id = p.root_provider_id""")
_OVERFULL = sqlalchemy.text(f"""
    SELECT p.name, c.name, SUM(a.used) AS claimed,
        (i.total - i.reserved) * i.allocation_ratio AS capacity FROM {_CLAIMS}
    JOIN inventories i ON i.resource_provider_id = p.id AND i.resource_class_id = c.id
    GROUP BY i.id HAVING claimed > capacity""")


def violations(cloud):
    """Return a line for each thing that is wrong."""
    servers = {server["id"]: server for server in cloud.settle()}
    held = {}  # consumer -> host -> provider -> resources
    with db_api.get_placement_engine().connect() as database:
        allocations = database.execute(_ALLOCATIONS).all()
        overfull = database.execute(_OVERFULL).all()
    for consumer, host, provider, name, amount in allocations:
        there = held.setdefault(consumer, {}).setdefault(host, {})
        there.setdefault(provider, {"resources": {}})["resources"][name] = amount
    found = [
        f"{provider} is over capacity: {used} of {capacity:g} {name}"
        for provider, name, used, capacity in overfull
    ]
    holders = collections.Counter(
        provider
        for _, _, provider, name, _ in allocations
        if name == drives.RESOURCE_CLASS
    )
    found += [
        f"the dedicated drive of {consumer} on {host} has another disk"
        for consumer, host, provider, name, _ in allocations
        if name == drives.DEDICATED_CLASS and holders[provider] > 1
    ]
    found += _leaks(cloud, servers, held)
    for uuid, server in servers.items():
        host = server["OS-EXT-SRV-ATTR:host"]
        if host and host not in held.get(uuid, {}):
            found.append(f"server {uuid} has no allocation on its host {host}")
        elif host:
            found += _shared_drives(server, drives.gb_by_drive(held[uuid][host]))
    return found


def _leaks(cloud, servers, held):
    """A server holds its host, and a move in progress holds its source."""
    allowed = {(uuid, s["OS-EXT-SRV-ATTR:host"]) for uuid, s in servers.items()}
    for move in cloud.api.get_migrations():
        if move["instance_uuid"] not in servers:
            continue
        if move["migration_type"] == "evacuation" and move["status"] == "done":
            # The source keeps its share until its compute service comes back.
            allowed.add((move["instance_uuid"], move["source_compute"]))
        elif move["status"] in UNFINISHED:
            allowed.add((move["uuid"], move["source_compute"]))
    for consumer, hosts in held.items():
        for host in hosts:
            if (consumer, host) not in allowed:
                yield f"allocation of {consumer} on {host} is left without its instance"


def _shared_drives(server, allocations):
    """Placement has one allocation per drive, so too few means a shared drive."""
    flavor = server["flavor"]
    policy = flavor["extra_specs"].get("diskanti:policy", "").strip().lower()
    if policy not in ("spread", "spread-ephemeral"):
        return
    mappings = _block_device_mappings(server["id"])
    roots = int(not any(m.boot_index == 0 and m.is_volume for m in mappings))
    ephemerals = sum(
        (m.source_type, m.destination_type) == ("blank", "local")
        and m.guest_format != "swap"
        for m in mappings
    )
    if not ephemerals and flavor["ephemeral"]:
        ephemerals = int(flavor["extra_specs"].get("diskanti:ephemeral_disks", 1))
    apart = roots + ephemerals if policy == "spread" else max(roots, ephemerals)
    if len(allocations) < apart:
        yield f"{server['id']} has {apart} spread disks on {len(allocations)} drives"


def _block_device_mappings(uuid):
    admin = context.get_admin_context()
    cell = objects.InstanceMapping.get_by_instance_uuid(admin, uuid).cell_mapping
    with context.target_cell(admin, cell) as targeted:
        return objects.BlockDeviceMappingList.get_by_instance_uuid(targeted, uuid)

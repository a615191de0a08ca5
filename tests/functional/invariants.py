"""What must hold in Placement whenever the cloud is at rest.

None of this uses the scheduler's code, so that it cannot share its mistakes.
"""

from nova import context, objects

from nova_diskanti.cloud import drives

UNFINISHED = {"queued", "preparing", "running", "migrating", "finished"}


def violations(cloud):
    """Return a line for each thing that is wrong."""
    servers = {server["id"]: server for server in cloud.settle()}
    providers = cloud.providers()
    held = {}  # consumer -> host -> provider -> resources
    found = []
    for uuid, provider in providers.items():
        path = f"/resource_providers/{uuid}/allocations"
        allocations = cloud.placement_get(path)["allocations"]
        host = providers[provider["root_provider_uuid"]]["name"]
        for consumer, leg in allocations.items():
            held.setdefault(consumer, {}).setdefault(host, {})[uuid] = leg
        if allocations:
            found += _over_capacity(cloud, provider, allocations)
    found += _leaks(cloud, servers, held)
    for uuid, server in servers.items():
        host = server["OS-EXT-SRV-ATTR:host"]
        if host and host not in held.get(uuid, {}):
            found.append(f"server {uuid} has no allocation on its host {host}")
        elif host:
            found += _shared_drives(server, drives.legs(held[uuid][host]))
    return found


def _over_capacity(cloud, provider, allocations):
    path = f"/resource_providers/{provider['uuid']}/inventories"
    for name, stock in cloud.placement_get(path)["inventories"].items():
        capacity = (stock["total"] - stock["reserved"]) * stock["allocation_ratio"]
        used = sum(leg["resources"].get(name, 0) for leg in allocations.values())
        if used > capacity:
            yield f"{provider['name']} is over capacity: {used} of {capacity:g} {name}"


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


def _shared_drives(server, legs):
    """Placement has one leg per drive, so too few legs means a shared drive."""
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
    if len(legs) < apart:
        yield f"server {server['id']} has {apart} spread disks on {len(legs)} drives"


def _block_device_mappings(uuid):
    admin = context.get_admin_context()
    cell = objects.InstanceMapping.get_by_instance_uuid(admin, uuid).cell_mapping
    with context.target_cell(admin, cell) as targeted:
        return objects.BlockDeviceMappingList.get_by_instance_uuid(targeted, uuid)

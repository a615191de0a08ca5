"""The drives of one server or one host, and the allocations on them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import os_resource_classes as orc

from nova_diskanti.cloud.api import Api
from nova_diskanti.collector import drive_states, flavor_resources, rest, rest_lookup
from nova_diskanti.collector.records import Node, Resources, Server, Tree
from nova_diskanti.files.drives import Drive, Holding, Report
from nova_diskanti.files.text import some
from nova_diskanti.snapshot import disk_names


class _Owner(NamedTuple):
    """The server behind a consumer, which may be a migration of it."""

    server: Server
    moving_off: bool = False


def report(api: Api, wanted: str) -> Report:
    source = rest.Rest(api)
    found = rest_lookup.find(source, wanted)
    return _host(source, found) if isinstance(found, Node) else _server(source, found)


def _server(source: rest.Rest, server: Server) -> Report:
    owners = {server.uuid: _Owner(server)}
    if server.status != "UNKNOWN":
        # Only the newest can be in progress.
        for uuid in list(source.migrations(instance_uuid=server.uuid))[:1]:
            owners[uuid] = _Owner(server, moving_off=True)
    roots = {root for consumer in owners for root in source.nodes_of(consumer)}
    found: list[Drive] = []
    notes: list[str] = []
    for root in roots:
        tree = source.tree(root)
        node = tree.names[root]
        found += _drives(source, node, tree, owners, notes)
        if tree.drives and _off_drives(tree, {server.uuid: owners[server.uuid]}):
            notes.append(f"Its disks are on no drive of {node} in Placement.")
        elif not tree.drives and tree.capacity.amounts[orc.MEMORY_MB]:
            notes.append(f"{node} reports no drives.")
    if not roots:
        notes.append("Placement has no allocation for it.")
    elif not (found or notes):
        notes.append("It has no disk on a drive.")
    if server.status == "UNKNOWN" and not server.host:
        notes.append("Its cell is down, so Nova shows neither its name nor its host.")
    about = {
        "server": server.name,
        "id": server.uuid,
        "status": server.status,
        "flavor": server.flavor.name,
        "host": server.host,
    }
    found.sort(key=lambda drive: (drive.node, drive.id))
    return Report(about, found, notes)


def _host(source: rest.Rest, node: Node) -> Report:
    owners = {server.uuid: _Owner(server) for server in source.servers(host=node.host)}
    source.add_zones_and_aggregates([node], source.zones())
    tree = source.tree(node.uuid)
    others = [
        c for c, a in tree.allocations.items() if a.gb_by_drive and c not in owners
    ]
    moves = source.migrations(source_compute=node.host) if others else {}
    for consumer in others:
        if server := source.server(moves.get(consumer, consumer)):
            owners[consumer] = _Owner(server, consumer in moves)
    notes: list[str] = []
    found = list(_drives(source, node.nodename, tree, owners, notes, everyone=True))
    if not tree.drives:
        used = sum(one.amounts[orc.DISK_GB] for one in tree.allocations.values())
        total = tree.capacity.amounts[orc.DISK_GB]
        notes.append(f"It reports no drives; {used:,} of {total:,} DISK_GB are in use.")
    elif names := _off_drives(tree, owners):
        notes.append(f"The disks of {some(names, 20)} are on no drive in Placement.")
    about = {
        "host": node.host,
        "node": node.nodename,
        "id": node.uuid,
        "state": "up" if node.up else "down",
        "status": "disabled" if node.disabled else "enabled",
        "zone": node.zone,
        "rack": node.settings.rack,
    }
    return Report(about, found, notes)


def _off_drives(tree: Tree, owners: Mapping[str, _Owner]) -> list[str]:
    return [
        owner.server.name
        for consumer, owner in owners.items()
        if (allocation := tree.allocations.get(consumer))
        and allocation.amounts[orc.DISK_GB]
        and not allocation.gb_by_drive
    ]


def _drives(
    source: rest.Rest,
    node: str,
    tree: Tree,
    owners: Mapping[str, _Owner],
    notes: list[str],
    *,
    everyone: bool = False,
) -> Iterator[Drive]:
    """Yield the drives of ``owners`` with their allocations, or all of ``everyone``."""
    on_drive: dict[str, list[Holding]] = {drive.uuid: [] for drive in tree.drives}
    for consumer, allocation in tree.allocations.items():
        server, moving_off = owners.get(consumer, (None, False))
        disks: dict[str, list[str]] = {}
        # In a resize, nothing says whether it is for the old flavor or the new.
        if server and not moving_off and server.status != "RESIZE":
            disks = _disks(source, server, allocation, tree, notes)
        uuid, name = (server.uuid, server.name) if server else (None, None)
        for provider, gb in (
            allocation.gb_by_drive.items() if server or everyone else ()
        ):
            names, alone = disks.get(provider, []), provider in allocation.dedicated
            on_drive[provider].append(
                Holding(consumer, uuid, name, gb, names, moving_off, alone)
            )
    for drive in tree.drives:
        claims = on_drive[drive.uuid]
        if not (claims or everyone):
            continue
        state = drive_states.state(tree, drive)
        if state.state != "open":
            where = "" if everyone else f" of {node}"
            notes.append(f"Drive {state.name}{where} is closed: {state.why_closed}.")
        yield Drive(
            node,
            drive.id,
            drive.uuid,
            tree.size_gb[drive.uuid],
            sum(one.gb_by_drive[drive.uuid] for one in tree.allocations.values()),
            state.state,
            sorted(claims, key=lambda one: (one.name or "", one.consumer)),
            state.mount,
            state.device,
            state.drive_class,
            state.reason,
        )


def _disks(
    source: rest.Rest, server: Server, held: Resources, tree: Tree, notes: list[str]
) -> dict[str, list[str]]:
    """Return the names of a server's disks, by drive."""
    sizes, moving = held.gb_by_drive.values(), server.task_state == "migrating"
    if not sizes:
        return {}
    # The order of drives tells only disks of one size apart.
    matters = moving or len(set(sizes)) < len(sizes)
    changed = matters and source.changed_drives(server.uuid)
    if moving and changed:
        notes.append(f"{server.name} is being moved, so its disks are not named.")
        return {}
    disks, unplaced = disk_names.disks_on(
        server.flavor,
        flavor_resources.is_volume_backed(server, held),
        held.gb_by_drive,
        held.dedicated,
        tree.classes,
        in_order=not changed,
    )
    if unplaced:
        notes.append(
            f"The API does not show which drive of {server.name} has "
            f"{' and '.join(unplaced)}; the links in its instance folder do."
        )
    return disks

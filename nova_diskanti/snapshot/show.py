"""The drives of one server or one host, and the allocations on them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import os_resource_classes as orc

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import Api
from nova_diskanti.collector import flavor_resources, rest, rest_lookup
from nova_diskanti.collector.records import Node, Server, Tree
from nova_diskanti.files.drives import Drive, Holding, Report
from nova_diskanti.files.text import some
from nova_diskanti.snapshot import disk_names

_STATES = {drives.UNAVAILABLE_TRAIT: "unavailable", drives.DRAINING_TRAIT: "draining"}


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
        found += [one for one in _drives(node, tree, owners, notes) if one.claims]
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
    tree = source.tree(node.uuid)
    others = [
        c for c, a in tree.allocations.items() if a.gb_by_drive and c not in owners
    ]
    moves = source.migrations(source_compute=node.host) if others else {}
    for consumer in others:
        if server := source.server(moves.get(consumer, consumer)):
            owners[consumer] = _Owner(server, consumer in moves)
    notes: list[str] = []
    found = list(_drives(node.nodename, tree, owners, notes, everyone=True))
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
    node: str,
    tree: Tree,
    owners: Mapping[str, _Owner],
    notes: list[str],
    *,
    everyone: bool = False,
) -> Iterator[Drive]:
    """Yield each drive with the allocations of ``owners``, or of ``everyone``."""
    on_drive: dict[str, list[Holding]] = {drive.uuid: [] for drive in tree.drives}
    for consumer, allocation in tree.allocations.items():
        server, moving_off = owners.get(consumer, (None, False))
        gb_by_drive = allocation.gb_by_drive
        disks: dict[str, list[str]] = {}
        # In a resize, nothing says whether it is for the old flavor or the new.
        if server and gb_by_drive and not moving_off and server.status != "RESIZE":
            on_volume = flavor_resources.is_volume_backed(server, allocation)
            disks, unplaced = disk_names.disks_on(server.flavor, on_volume, gb_by_drive)
            if unplaced:
                notes.append(
                    f"The API does not show which drive of {server.name} has "
                    f"{' and '.join(unplaced)}; the links in its instance folder do."
                )
        uuid, name = (server.uuid, server.name) if server else (None, None)
        for provider, gb in gb_by_drive.items() if server or everyone else ():
            on_drive[provider].append(
                Holding(consumer, uuid, name, gb, disks.get(provider, []), moving_off)
            )
    for uuid, drive_id in tree.drives:
        states = (_STATES[trait] for trait in _STATES if trait in tree.traits[uuid])
        yield Drive(
            node,
            drive_id,
            uuid,
            tree.size_gb[uuid],
            sum(one.gb_by_drive[uuid] for one in tree.allocations.values()),
            next(states, "open" if tree.size_gb[uuid] else "reserved"),
            sorted(on_drive[uuid], key=lambda one: (one.name or "", one.consumer)),
        )

"""The drives of one server or one host, and the claims on them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nova_diskanti.census import legs, lookup, needs, records
from nova_diskanti.census.records import Node, Server
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import Api
from nova_diskanti.cloud.trees import Tree, read_tree
from nova_diskanti.files.drives import Drive, Holding, Report
from nova_diskanti.files.text import some

_STATES = {drives.UNAVAILABLE_TRAIT: "unavailable", drives.DRAINING_TRAIT: "draining"}


class _Owner(NamedTuple):
    """The server behind a consumer, which may be a migration of it."""

    server: Server
    moving_off: bool = False


def report(api: Api, wanted: str) -> Report:
    api = api.at(**records.MICROVERSIONS)
    found = lookup.find(api, wanted)
    return _host(api, found) if isinstance(found, Node) else _server(api, found)


def _server(api: Api, server: Server) -> Report:
    get = records.placement(api)
    owners = {server.uuid: _Owner(server)}
    if server.status != "UNKNOWN":
        # Only the newest can be under way.
        for uuid in list(_migrations(api, instance_uuid=server.uuid))[:1]:
            owners[uuid] = _Owner(server, moving_off=True)
    held = {
        one for uuid in owners for one in get(f"/allocations/{uuid}")["allocations"]
    }
    roots = {get(f"/resource_providers/{one}")["root_provider_uuid"] for one in held}
    found: list[Drive] = []
    notes: list[str] = []
    for root in roots:
        node = get(f"/resource_providers/{root}")["name"]
        tree = read_tree(get, root)
        found += [one for one in _drives(node, tree, owners, notes) if one.claims]
        if tree.drives and _off_drives(tree, {server.uuid: owners[server.uuid]}):
            notes.append(f"Its disks are on no drive of {node} in Placement.")
        elif not tree.drives and tree.capacity.amounts["MEMORY_MB"]:
            notes.append(f"{node} reports no drives.")
    if not held:
        notes.append("Placement holds no claim for it.")
    elif not (found or notes):
        notes.append("It has no disk on a drive.")
    if server.status == "UNKNOWN" and not server.host:
        notes.append("Its cell is down, so Nova says little of it.")
    about = {
        "server": server.name,
        "id": server.uuid,
        "status": server.status,
        "flavor": server.flavor.name,
        "host": server.host,
    }
    found.sort(key=lambda drive: (drive.node, drive.id))
    return Report(about, found, notes)


def _host(api: Api, node: Node) -> Report:
    here = records.servers(api, host=node.host)
    owners = {server.uuid: _Owner(server) for server in here}
    tree = read_tree(records.placement(api), node.uuid)
    strangers = [
        c for c, claim in tree.claims.items() if claim.legs and c not in owners
    ]
    moves = _migrations(api, source_compute=node.host) if strangers else {}
    for consumer in strangers:
        if server := lookup.server(api, moves.get(consumer, consumer)):
            owners[consumer] = _Owner(server, consumer in moves)
    notes: list[str] = []
    found = list(_drives(node.nodename, tree, owners, notes, everyone=True))
    if not tree.drives:
        used = sum(claim.amounts["DISK_GB"] for claim in tree.claims.values())
        total = tree.capacity.amounts["DISK_GB"]
        notes.append(f"It reports no drives; {used:,} of {total:,} DISK_GB are in use.")
    elif names := _off_drives(tree, owners):
        notes.append(f"Placement has on no drive the disks of {some(names, 20)}.")
    about = {
        "host": node.host,
        "node": node.nodename,
        "id": node.uuid,
        "state": "up" if node.up else "down",
        "status": "disabled" if node.disabled else "enabled",
    }
    return Report(about, found, notes)


def _migrations(api: Api, **query: str) -> dict[str, str]:
    """Return the servers of the latest migrations, by migration, the newest first."""
    found = api.get("compute", "/os-migrations", **query)["migrations"]
    return {one["uuid"]: one["instance_uuid"] for one in found if one["uuid"]}


def _off_drives(tree: Tree, owners: Mapping[str, _Owner]) -> list[str]:
    return [
        owner.server.name
        for consumer, owner in owners.items()
        if (claim := tree.claims.get(consumer))
        and claim.amounts["DISK_GB"]
        and not claim.legs
    ]


def _drives(
    node: str,
    tree: Tree,
    owners: Mapping[str, _Owner],
    notes: list[str],
    *,
    everyone: bool = False,
) -> Iterator[Drive]:
    """Yield each drive with the claims of ``owners``, or of ``everyone``."""
    holdings: dict[str, list[Holding]] = {drive.uuid: [] for drive in tree.drives}
    for consumer, claim in tree.claims.items():
        server, moving_off = owners.get(consumer, (None, False))
        disks: dict[str, list[str]] = {}
        # In a resize, nothing says whether a claim is for the old flavor or the new.
        if server and claim.legs and not moving_off and server.status != "RESIZE":
            on_volume = needs.on_volume(server, claim)
            disks, unplaced = legs.disks_on(server.flavor, on_volume, claim.legs)
            if unplaced:
                notes.append(
                    f"The API does not show which drive of {server.name} has "
                    f"{' and '.join(unplaced)}; the links in its instance folder do."
                )
        uuid, name = (server.uuid, server.name) if server else (None, None)
        for leg, gb in claim.legs.items() if server or everyone else ():
            holdings[leg].append(
                Holding(consumer, uuid, name, gb, disks.get(leg, []), moving_off)
            )
    for drive in tree.drives:
        states = [
            _STATES[trait] for trait in _STATES if trait in tree.traits[drive.uuid]
        ]
        yield Drive(
            node,
            drive.id,
            drive.uuid,
            tree.sizes[drive.uuid],
            sum(claim.legs[drive.uuid] for claim in tree.claims.values()),
            next(iter(states), "open" if tree.sizes[drive.uuid] else "reserved"),
            sorted(
                holdings[drive.uuid], key=lambda one: (one.name or "", one.consumer)
            ),
        )

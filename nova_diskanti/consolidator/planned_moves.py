"""A plan's moves, which go by indexes, in terms of the cloud's servers and drives."""

from collections.abc import Mapping
from typing import NamedTuple

import os_resource_classes as orc

from nova_diskanti.cloud import allocations, drives
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.disks import InvalidLayout
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.consolidator.record import DriveChange, RecordedMove
from nova_diskanti.model import Consolidation, Move


class PlannedMove(NamedTuple):
    recorded: RecordedMove
    #: The drives that its disks are on when its turn comes.
    before: tuple[int, ...]
    #: For a drive move, the ID of each new drive, by that of the old one.
    drives: dict[str, str]


def of_plan(cloud: Reading, plan: Consolidation) -> dict[Move, PlannedMove]:
    problem, planned = cloud.problem, {}
    sizes = {i.name: problem.flavors[i.flavor].disks_gb for i in problem.instances}
    now = {instance.name: instance.disks for instance in problem.instances}
    for move in plan.moves:
        uuid, name = move.instance, cloud.servers[move.instance].name
        before, now[uuid] = now[uuid], move.disks
        if move.source != move.target:
            gb = sum(sizes[uuid])
            recorded = RecordedMove(uuid, name, move.source, move.target, gb)
            planned[move] = PlannedMove(recorded, before, {})
            continue
        known = cloud.nodes[move.source].tree.drives
        changed = [k for k, drive in enumerate(before) if drive != move.disks[k]]
        ids = {known[before[k]].id: known[move.disks[k]].id for k in changed}
        gb = sum(sizes[uuid][k] for k in changed)
        recorded = drive_move(cloud, uuid, move.source, ids, gb)
        planned[move] = PlannedMove(recorded, before, ids)
    return planned


def drive_move(
    cloud: Reading, server: str, host: str, ids: Mapping[str, str], gb: int
) -> RecordedMove:
    tree = cloud.nodes[host].tree
    names = {drive.id: tree.drive_name(drive) for drive in tree.drives}
    changes = tuple(
        DriveChange(names.get(old, old), names.get(new, new))
        for old, new in ids.items()
    )
    return RecordedMove(server, cloud.servers[server].name, host, host, gb, "", changes)


def drives_taken(cloud: Reading, move: Move, held: Json) -> tuple[int, ...] | None:
    """Return where a migration put each disk, or None if the plan knew other disks."""
    tree, gb_by_drive = cloud.nodes[move.target].tree, drives.gb_by_drive(held)
    if not gb_by_drive:
        return move.disks  # The host reports no drives.
    index = {drive.uuid: k for k, drive in enumerate(tree.drives)}
    layout = cloud.servers[move.instance].disks
    try:
        where = layout.assign(gb_by_drive, drives.dedicated(held), tree.classes)
        return tuple(index[where[bundle.disks[0]]] for bundle in layout.bundles)
    except (InvalidLayout, KeyError):
        return None


def disk_gb(held: Json) -> int:
    """Return the size of a server's disks, which a dedicated drive's GB are not."""
    if drives.dedicated(held):
        return allocations.totals({"allocations": held})[orc.DISK_GB]
    return sum(drives.gb_by_drive(held).values())

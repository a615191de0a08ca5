"""Checking a request to move a server's disks, before anything changes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from nova_diskanti.cloud import drives as records
from nova_diskanti.cloud.disks import Bundle
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector.records import Resources, Tree
from nova_diskanti.collector.trees import read_tree
from nova_diskanti.compute import claims, drive_io
from nova_diskanti.compute.errors import DiskMissing, DriveError, HostError
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.move_record import Record, drives_of


def plan(
    context: Any,
    instance: Any,
    inst_dir: Folder,
    node: str,
    move_id: str,
    drives: Mapping[str, str],
) -> Record:
    """Return the record of a move that keeps every rule, or raise with the cause."""
    tree = read_tree(Placement().get, node)
    known = {drive.id: drive for drive in tree.drives}
    sources = drives_of(inst_dir)
    if inst_dir.plain() or not set(sources.values()) <= known.keys():
        raise HostError(
            "Not all the server's disks are on drives. Migrate it, or start it with "
            "[diskanti] move_disks_on_start = onto-drives."
        )
    for drive_id in (*drives, *drives.values()):
        if drive_id not in known:
            raise DriveError(f"This host has no drive with the ID {drive_id}.")
    names = {drive_id: tree.drive_name(drive) for drive_id, drive in known.items()}
    for old, new in drives.items():
        if old not in sources.values():
            raise HostError(f"The server has no disk on drive {names[old]}.")
        if old == new:
            raise HostError(f"Drive {names[old]} is both the old and the new drive.")

    own = tree.allocations.pop(instance.uuid, Resources())
    bundles = _bundles(context, instance, own, sources)
    record = Record(move_id, dict(drives), bundles, sources)
    for bundle in bundles:
        if not (moving := [d for d in bundle.disks if sources[d] in drives]):
            continue
        for disk in moving:
            if not drive_io.exists(inst_dir.path / disk):
                raise DiskMissing(
                    f"{disk} is missing from drive {names[sources[disk]]}. Mount the "
                    "drive again, or run nova-diskanti recover."
                )
        new = drives[sources[moving[0]]]
        why = _against_spread(record, bundle, new)
        if why := why or _against_drive(tree, known[new].uuid, bundle):
            raise DriveError(f"{moving[0]} cannot go to drive {names[new]}: {why}.")
    return record


def _bundles(
    context: Any, instance: Any, own: Resources, sources: Mapping[str, str]
) -> list[Bundle]:
    """Return the flavor's bundles, each with the disks that the server really has."""
    layout = claims.layout(context, instance, instance.flavor)
    bundles = layout.as_claimed(own.gb_by_drive, own.dedicated).bundles
    if len(bundles) == 1:
        # Stock Nova may have built it, and ignored diskanti:ephemeral_disks.
        return [dataclasses.replace(bundles[0], disks=tuple(sorted(sources)))]
    wanted = {disk for bundle in bundles for disk in bundle.disks}
    if wanted != sources.keys():
        raise HostError(
            f"The server has {', '.join(sorted(sources))}, where its flavor gives it "
            f"{', '.join(sorted(wanted))}. Hard reboot "
            "it, or run nova-diskanti audit."
        )
    return list(bundles)


def _against_spread(record: Record, bundle: Bundle, new: str) -> str | None:
    targets = record.targets
    if apart := [disk for disk in bundle.disks if targets[disk] != new]:
        return f"{apart[0]}, which must share its drive, would be on another"
    for other in record.bundles:
        for disk in other.disks if other is not bundle else ():
            if targets[disk] == new:
                return f"the server's {disk} would be there too"
            if record.sources[disk] == new and (bundle.dedicated or other.dedicated):
                return f"one of it and {disk} is dedicated, so move {disk} away first"
    return None


def _against_drive(tree: Tree, provider: str, bundle: Bundle) -> str | None:
    """``tree`` has the allocations of the other servers."""
    others = [
        held for held in tree.allocations.values() if provider in held.gb_by_drive
    ]
    free = tree.size_gb[provider] - sum(held.gb_by_drive[provider] for held in others)
    drive_class = tree.classes[provider]
    if not records.is_open(tree.traits[provider]):
        return "the drive is closed to new disks"
    if bundle.drive_class not in (None, drive_class):
        has = f"class {drive_class}" if drive_class else "no class"
        return f"it needs class {bundle.drive_class}, and the drive has {has}"
    if any(provider in held.dedicated for held in others):
        return "the drive is dedicated to another server"
    if bundle.dedicated and others:
        return "it is dedicated, and the drive has other disks"
    if bundle.gb > free:
        return f"it needs {bundle.gb} GB, and the drive has {max(free, 0)} GB free"
    return None

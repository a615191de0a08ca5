"""Moving a stopped guest's disks onto this host's drives, or off them, in place.

This needs no second host and no spare vCPU or memory. Each disk is switched in one
step, so whenever this stops, the guest can start, and the next start carries on.
"""

import contextlib
import os
import shutil
from collections.abc import Collection
from typing import Any

from nova_diskanti.cloud import disks, drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Full, Placement, Stale
from nova_diskanti.cloud.trees import Tree, read_tree
from nova_diskanti.compute import claims
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.folder import Folder
from nova_diskanti.model.spread import on_emptiest

_ATTEMPTS = 5


def claim(
    uuid: str, node: str, layout: disks.Layout, present: Collection[str]
) -> dict[str, Any]:
    """Claim the emptiest drives, unless some are claimed. Return the allocations."""
    placement = Placement()
    for _ in range(_ATTEMPTS):
        tree = read_tree(placement.get, node)
        consumer = placement.consumer(uuid)
        held, ids = consumer["allocations"], dict(tree.drives)
        if node not in held:
            raise DriveError("it has no claim on this host; run nova-diskanti audit")
        if ids.keys() & held.keys():
            return dict(held)
        held = drives.with_legs(held, ids, _emptiest(tree, layout))
        claims.assign(layout, held, ids, present)  # It refuses what cannot be placed.
        # Another guest's start, or the scheduler, may have got in between.
        with contextlib.suppress(Full, Stale):
            placement.rewrite({uuid: consumer | {"allocations": held}})
            return held
    raise ApiError("Placement keeps refusing its claim for drives")


def release(uuid: str, providers: Collection[str]) -> None:
    """Give up what an instance holds on these drives."""
    placement = Placement()
    consumer = placement.consumer(uuid)
    held = drives.with_legs(consumer["allocations"], providers, {})
    if held != consumer["allocations"]:
        placement.rewrite({uuid: consumer | {"allocations": held}})


def check_room(home: Folder) -> None:
    """Never fill instances_path: other guests' disks may be growing there."""
    needed = sum(os.stat(home.path / disk).st_blocks * 512 for disk in home.linked())
    if needed >= (free := shutil.disk_usage(home.path).free):
        raise DriveError(
            f"its disks take {needed:,} bytes, and {home.instances} has {free:,} free"
        )


def _emptiest(tree: Tree, layout: disks.Layout) -> dict[str, int]:
    room = tree.capacity.legs.copy()
    for held in tree.claims.values():
        room.subtract(held.legs)
    providers, free = list(room), list(room.values())
    if (chosen := on_emptiest(layout.sizes, free)) is None:
        raise DriveError(
            f"it needs drives for {sorted(layout.sizes)} GB, and this host's have "
            f"{sorted(free)} GB free"
        )
    return {providers[k]: gb for k, gb in zip(chosen, layout.sizes, strict=True)}

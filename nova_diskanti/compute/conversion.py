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
from nova_diskanti.collector.records import Tree
from nova_diskanti.collector.trees import read_tree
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
            raise DriveError(
                "The server has no allocation on this host, so no drive can be claimed "
                "for it. Run nova-diskanti audit --heal, then try again."
            )
        if ids.keys() & held.keys():
            return dict(held)
        held = drives.with_gb_by_drive(held, ids, _emptiest(tree, layout))
        claims.assign(layout, held, ids, present)  # Raises on a bad layout.
        # Another guest's start, or the scheduler, may have claimed since the read.
        with contextlib.suppress(Full, Stale):
            placement.rewrite({uuid: consumer | {"allocations": held}})
            return held
    raise ApiError(f"Placement refused the claim for drives {_ATTEMPTS} times")


def release(uuid: str, providers: Collection[str]) -> None:
    """Delete an instance's allocations on these drives."""
    placement = Placement()
    consumer = placement.consumer(uuid)
    held = drives.with_gb_by_drive(consumer["allocations"], providers, {})
    if held != consumer["allocations"]:
        placement.rewrite({uuid: consumer | {"allocations": held}})


def require_free_space(inst_dir: Folder) -> None:
    """Raise if the disks would fill instances_path, where other disks may grow."""
    needed = sum(
        os.stat(inst_dir.path / disk).st_blocks * 512 for disk in inst_dir.linked()
    )
    if needed >= (free := shutil.disk_usage(inst_dir.path).free):
        raise DriveError(
            f"The disks take {needed:,} bytes, and instances_path has {free:,} free. "
            "Free up space there, or migrate the server."
        )


def _emptiest(tree: Tree, layout: disks.Layout) -> dict[str, int]:
    free_gb = tree.capacity.gb_by_drive.copy()
    for held in tree.allocations.values():
        free_gb.subtract(held.gb_by_drive)
    providers, free = list(free_gb), list(free_gb.values())
    if (chosen := on_emptiest(layout.sizes, free)) is None:
        raise DriveError(
            "The drives have too little free capacity. Migrate this server or others "
            f"off the host. It needs drives for {sorted(layout.sizes)} GB, and this "
            f"host's have {sorted(free)} GB free."
        )
    return {providers[k]: gb for k, gb in zip(chosen, layout.sizes, strict=True)}

"""Replacing a server's allocations on this host's drives, in one write."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nova_diskanti.cloud import allocations, capacity, drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement, Stale
from nova_diskanti.collector.trees import provider_names
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.model.spread import Disk

_ATTEMPTS = 5


def rewrite(uuid: str, node: str, needs: Iterable[tuple[str, Disk]]) -> dict[str, Any]:
    """Allocate exactly what ``needs`` has for each drive provider of a node.

    A provider that is listed twice gets the sum. Raises Full if Placement refuses, and
    DriveError if the server has no allocation on the node. Returns the allocations.
    """
    by_drive = defaultdict(list)
    for provider, disk in needs:
        by_drive[provider].append(disk)
    placement = Placement()
    own = provider_names(placement.get, node)
    for _ in range(_ATTEMPTS):
        consumer = placement.consumer(uuid)
        held = consumer["allocations"]
        if node not in held:
            raise DriveError(
                "The server has no allocation on this host, so no drive can be claimed "
                "for it. Run nova-diskanti audit --heal, then try again."
            )
        had = drives.gb_by_drive(held).keys() & own.keys()
        wanted = drives.with_gb_by_drive(
            held, had, *_amounts(placement, held, by_drive)
        )
        changed = consumer | {"allocations": wanted}
        with contextlib.suppress(Stale):
            if allocations.held(changed) != allocations.held(consumer):
                placement.rewrite({uuid: changed})
            return wanted
    raise ApiError(f"Placement refused the claim for drives {_ATTEMPTS} times")


def _amounts(
    placement: Placement,
    held: Mapping[str, Any],
    by_drive: Mapping[str, Collection[Disk]],
) -> tuple[dict[str, int], set[str]]:
    """Return the GB for each drive, and the drives to hold whole."""
    gb = {provider: sum(d.gb for d in disks) for provider, disks in by_drive.items()}
    had, alone = drives.gb_by_drive(held), set()
    for provider, disks in by_drive.items():
        if not any(disk.dedicated for disk in disks):
            continue
        if provider in drives.dedicated(held):
            gb[provider] = had[provider]
            alone.add(provider)
        elif provider not in had:
            usage = capacity.usages(placement.get, provider)[drives.RESOURCE_CLASS]
            gb[provider] = max(gb[provider], usage.capacity)
            alone.add(provider)
        # Else an older scheduler placed it, and others may share the drive by now.
    return gb, alone

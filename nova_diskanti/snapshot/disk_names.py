"""Which disks a server has on each drive, as far as the public APIs prove it.

They show the flavor and the GB on each drive, but not how a user split the
ephemeral space. So a disk is named only if every possible split puts it there.
"""

from collections.abc import Mapping

from nova_diskanti.cloud import disks
from nova_diskanti.collector import flavor_resources
from nova_diskanti.collector.records import NovaFlavor

#: Stands for ephemeral disks whose names or number cannot be known.
EPHEMERAL = "ephemeral"


def disks_on(
    flavor: NovaFlavor, on_volume: bool, gb_by_drive: Mapping[str, int]
) -> tuple[dict[str, list[str]], list[str]]:
    """Return the disks by drive, and those of root and swap whose drive is unknown."""
    unknown: dict[str, list[str]] = {drive: [] for drive in gb_by_drive}
    try:
        layout = flavor_resources.layout(flavor, volume_backed=on_volume)
    except disks.InvalidLayout:
        return unknown, []
    names = [name for bundle in layout.bundles for name in bundle.disks]
    system = [name for name in names if name in (disks.ROOT, disks.SWAP)]
    system_gb = sum(layout.sizes) - flavor.ephemeral_gb
    if layout.policy is disks.DiskPolicy.NONE or not flavor.ephemeral_gb:
        if len(gb_by_drive) > 1:
            return unknown, system
        has_more = sum(gb_by_drive.values()) > system_gb
        return {drive: system + [EPHEMERAL] * has_more for drive in gb_by_drive}, []

    # The order in which Layout.assign hands out drives.
    order = sorted(gb_by_drive, key=lambda drive: (gb_by_drive[drive], drive))
    alone = layout.policy is disks.DiskPolicy.SPREAD and not on_volume
    possible = [
        d
        for d in order
        if (gb_by_drive[d] == system_gb if alone else gb_by_drive[d] > system_gb)
    ]
    if not possible or (alone and len(gb_by_drive) == 1):
        return unknown, system
    found = {drive: [EPHEMERAL] for drive in gb_by_drive}
    if gb_by_drive[possible[0]] != gb_by_drive[possible[-1]]:
        return found, system
    root_drive = possible[0]
    others = [drive for drive in order if drive != root_drive]
    # A sole ephemeral disk is disk.local if it came with a resize.
    several = len(gb_by_drive) - alone > 1
    found[root_drive] = system + (
        [] if alone else ["disk.eph0" if several else EPHEMERAL]
    )
    if several and len({gb_by_drive[drive] for drive in others}) == 1:
        for index, drive in enumerate(others, start=0 if alone else 1):
            found[drive] = [f"disk.eph{index}"]
    return found, []

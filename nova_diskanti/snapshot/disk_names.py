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
    flavor: NovaFlavor, on_volume: bool, gb: Mapping[str, int]
) -> tuple[dict[str, list[str]], list[str]]:
    """Given the GB by drive, return the disks by drive, and any root or swap left."""
    unknown: dict[str, list[str]] = {drive: [] for drive in gb}
    try:
        layout = flavor_resources.layout(flavor, volume_backed=on_volume)
    except disks.InvalidLayout:
        return unknown, []
    names = [name for bundle in layout.bundles for name in bundle.disks]
    system = [name for name in names if name in (disks.ROOT, disks.SWAP)]
    system_gb = sum(layout.sizes) - flavor.ephemeral_gb
    if layout.policy is disks.DiskPolicy.NONE or not flavor.ephemeral_gb:
        if len(gb) > 1:
            return unknown, system
        has_more = sum(gb.values()) > system_gb
        return {drive: system + [EPHEMERAL] * has_more for drive in gb}, []

    # The order in which Layout.assign hands out drives.
    order = sorted(gb, key=lambda drive: (gb[drive], drive))
    alone = layout.policy is disks.DiskPolicy.SPREAD and not on_volume
    possible = [
        d for d in order if (gb[d] == system_gb if alone else gb[d] > system_gb)
    ]
    if not possible or (alone and len(gb) == 1):
        return unknown, system
    found = {drive: [EPHEMERAL] for drive in gb}
    if gb[possible[0]] != gb[possible[-1]]:
        return found, system
    root = possible[0]
    others = [drive for drive in order if drive != root]
    # A sole ephemeral disk is disk.local if it came with a resize.
    several = len(gb) - alone > 1
    first = "disk.eph0" if several else EPHEMERAL
    found[root] = system if alone else [*system, first]
    if several and len({gb[drive] for drive in others}) == 1:
        for index, drive in enumerate(others, start=0 if alone else 1):
            found[drive] = [f"disk.eph{index}"]
    return found, []

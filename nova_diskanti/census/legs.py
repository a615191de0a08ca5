"""Which disks a server has on each drive, as far as the public APIs prove it.

They show the flavor and the GB on each drive, but not how a user split the
ephemeral space. So a disk is named only if every possible split puts it there.
"""

from collections.abc import Mapping

from nova_diskanti.census import needs
from nova_diskanti.census.records import Spec
from nova_diskanti.cloud import disks

#: Stands for ephemeral disks whose names or number cannot be known.
EPHEMERAL = "ephemeral"


def disks_on(
    spec: Spec, on_volume: bool, legs: Mapping[str, int]
) -> tuple[dict[str, list[str]], list[str]]:
    """Return the disks by drive, and those of root and swap whose drive is unknown."""
    unknown: dict[str, list[str]] = {drive: [] for drive in legs}
    try:
        layout = needs.layout(spec, on_volume=on_volume)
    except disks.InvalidLayout:
        return unknown, []
    names = [name for bundle in layout.bundles for name in bundle.disks]
    system = [name for name in names if name in (disks.ROOT, disks.SWAP)]
    system_gb = sum(layout.sizes) - spec.ephemeral_gb
    if layout.policy is disks.DiskPolicy.NONE or not spec.ephemeral_gb:
        if len(legs) > 1:
            return unknown, system
        has_more = sum(legs.values()) > system_gb
        return {drive: system + [EPHEMERAL] * has_more for drive in legs}, []

    # The order in which Layout.assign hands out drives.
    order = sorted(legs, key=lambda drive: (legs[drive], drive))
    alone = layout.policy is disks.DiskPolicy.SPREAD and not on_volume
    homes = [
        d for d in order if (legs[d] == system_gb if alone else legs[d] > system_gb)
    ]
    if not homes or (alone and len(legs) == 1):
        return unknown, system
    found = {drive: [EPHEMERAL] for drive in legs}
    if legs[homes[0]] != legs[homes[-1]]:
        return found, system
    home = homes[0]
    others = [drive for drive in order if drive != home]
    # A sole ephemeral disk is disk.local if it came with a resize.
    several = len(legs) - alone > 1
    found[home] = system + ([] if alone else ["disk.eph0" if several else EPHEMERAL])
    if several and len({legs[drive] for drive in others}) == 1:
        for index, drive in enumerate(others, start=0 if alone else 1):
            found[drive] = [f"disk.eph{index}"]
    return found, []

"""Which disks a server has on each drive, as far as the public APIs prove it.

They show the flavor and the GB on each drive, but not how a user split the
ephemeral space. So a disk is named only if every possible split puts it there.
"""

from collections.abc import Collection, Mapping

from nova_diskanti.cloud import disks
from nova_diskanti.collector import flavor_resources
from nova_diskanti.collector.records import NovaFlavor
from nova_diskanti.model.spread import match

#: Stands for ephemeral disks whose names or number cannot be known.
EPHEMERAL = "ephemeral"
_SYSTEM = {disks.ROOT, disks.SWAP}


def disks_on(
    flavor: NovaFlavor,
    on_volume: bool,
    gb: Mapping[str, int],
    dedicated: Collection[str] = (),
    classes: Mapping[str, str | None] | None = None,
    *,
    in_order: bool = True,
) -> tuple[dict[str, list[str]], list[str]]:
    """Given the GB by drive, return the disks by drive, and any root or swap left.

    Disks of one size are ``in_order`` until one changes drive within its host.
    """
    unknown: dict[str, list[str]] = {drive: [] for drive in gb}
    try:
        layout = flavor_resources.layout(flavor, volume_backed=on_volume)
    except disks.InvalidLayout:
        return unknown, []
    names = [name for bundle in layout.bundles for name in bundle.disks]
    system = [name for name in names if name in _SYSTEM]
    system_gb = sum(layout.sizes) - flavor.ephemeral_gb
    if layout.policy is disks.DiskPolicy.NONE or not flavor.ephemeral_gb:
        if len(gb) > 1:
            return unknown, system
        has_more = (
            flavor.ephemeral_gb > 0 if dedicated else sum(gb.values()) > system_gb
        )
        return {drive: system + [EPHEMERAL] * has_more for drive in gb}, []

    alone = layout.policy is disks.DiskPolicy.SPREAD and not on_volume
    if not in_order or any(one.drive_class or one.dedicated for one in layout.bundles):
        blank = {"source_type": "blank", "destination_type": "local", "volume_size": 1}
        try:
            layout = disks.layout(flavor, [blank] * (len(gb) - alone), is_bfv=on_volume)
        except disks.InvalidLayout:
            return unknown, system
        found = _by_elimination(layout, gb, dedicated, classes or {})
        named = {name for own in found.values() for name in own}
        return unknown | found, [name for name in system if name not in named]

    # The order in which Layout.assign hands out drives.
    order = sorted(gb, key=lambda drive: (gb[drive], drive))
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


def _by_elimination(
    layout: disks.Layout,
    gb: Mapping[str, int],
    dedicated: Collection[str],
    classes: Mapping[str, str | None],
) -> dict[str, list[str]]:
    """Name what every matching of bundles to drives agrees on.

    Each ephemeral disk has its least size in ``layout``.
    """
    drives, bundles = list(gb), layout.bundles

    def takes(drive: str, bundle: disks.Bundle) -> bool:
        sized = set(bundle.disks) <= _SYSTEM and not layout.root_from_image
        exact = sized and drive not in dedicated
        return (
            (bundle.gb == gb[drive] if exact else bundle.gb <= gb[drive])
            and bundle.dedicated == (drive in dedicated)
            and bundle.drive_class in (None, classes.get(drive))
        )

    options = [[d for d, x in enumerate(drives) if takes(x, one)] for one in bundles]
    if len(bundles) != len(drives) or match(options) is None:
        return {}
    several = sum(name not in _SYSTEM for one in bundles for name in one.disks) > 1
    found = {}
    for d, drive in enumerate(drives):
        possible = [
            bundle
            for k, bundle in enumerate(bundles)
            if d in options[k] and match([*options[:k], [d], *options[k + 1 :]])
        ]
        if len(possible) == 1:
            names = possible[0].disks
            found[drive] = [n if several or n in _SYSTEM else EPHEMERAL for n in names]
        elif all(set(bundle.disks) - _SYSTEM for bundle in possible):
            found[drive] = [EPHEMERAL]
    return found

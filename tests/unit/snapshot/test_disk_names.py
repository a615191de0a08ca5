"""A disk is named only where it is, however the user split the ephemeral space."""

import random

import pytest

from nova_diskanti.cloud import disks
from nova_diskanti.collector.records import NovaFlavor
from nova_diskanti.snapshot.disk_names import EPHEMERAL, disks_on

SYSTEM = {disks.ROOT, disks.SWAP}


def spec(policy, root=2, ephemeral=6, swap=0, parts=2):
    specs = (("diskanti:policy", policy), ("diskanti:ephemeral_disks", str(parts)))
    return NovaFlavor("f", 1, 1, root, ephemeral, swap, specs)


def test_no_name_is_ever_wrong():
    rng, named = random.Random(0), 0
    for _ in range(2000):
        flavor = spec(
            rng.choice(list(disks.DiskPolicy)),
            root=rng.randint(0, 3),
            ephemeral=rng.choice([0, 6, 9]),
            swap=rng.choice([0, 512]),
            parts=rng.randint(1, 3),
        )
        on_volume = rng.random() < 0.3
        split = rng.choices([1, 2, 3], k=rng.randint(0, flavor.ephemeral_gb // 3 + 1))
        mappings = [
            {"source_type": "blank", "destination_type": "local", "volume_size": gb}
            for gb in split[: flavor.ephemeral_gb // 3]
        ]
        layout = disks.layout(flavor, mappings, is_bfv=on_volume)
        names = rng.sample("abcde", len(layout.sizes))
        gb_by_drive = dict(zip(names, layout.sizes, strict=True))
        true = layout.assign(gb_by_drive)

        found, unplaced = disks_on(flavor, on_volume, gb_by_drive)
        for drive, listed in found.items():
            assert listed, (flavor, gb_by_drive)
            for disk in listed:
                if disk == EPHEMERAL:
                    assert drive in [true[d] for d in true.keys() - SYSTEM]
                else:
                    assert true[disk] == drive, (flavor, gb_by_drive)
                    named += 1
        said = {*unplaced, *(disk for listed in found.values() for disk in listed)}
        assert said >= true.keys() & SYSTEM
    assert named > 2000


@pytest.mark.parametrize(
    ("policy", "gb_by_drive", "expected", "unplaced"),
    [
        ("spread", [3, 2, 3], ["disk.eph0", "disk", "disk.eph1"], []),
        ("spread", [4, 2, 1], [EPHEMERAL, "disk", EPHEMERAL], []),
        # 2 + 3 and 3, or 2 + 1 and 5.
        ("spread-ephemeral", [5, 3], [EPHEMERAL, EPHEMERAL], ["disk"]),
        ("spread-ephemeral", [6, 2], ["disk disk.eph0", "disk.eph1"], []),
        ("none", [8], [f"disk {EPHEMERAL}"], []),
        ("spread", [8], [""], ["disk"]),
        ("bogus", [8], [""], []),
    ],
)
def test_what_can_be_known_is_named(policy, gb_by_drive, expected, unplaced):
    found, rest = disks_on(
        spec(policy), False, dict(zip("abc", gb_by_drive, strict=False))
    )
    assert ([" ".join(names) for names in found.values()], rest) == (expected, unplaced)

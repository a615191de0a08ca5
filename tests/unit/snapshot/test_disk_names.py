"""A disk is named only where it is, however the user split the ephemeral space."""

import dataclasses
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


def test_no_name_is_wrong_with_classes_or_after_a_disk_changed_drives():
    rng, named = random.Random(0), 0
    for _ in range(1000):
        count, policy = rng.randint(1, 3), rng.choice(["spread", "spread-ephemeral"])
        flavor = spec(policy, root=rng.randint(0, 3), ephemeral=9, parts=count)
        if typed := policy == "spread" and rng.random() < 0.8:
            kinds = {
                "root_class": [rng.choice(["any", "ssd"])],
                "root_dedicated": [rng.choice(["true", "false"])],
                "ephemeral_class": rng.choices(["any", "ssd", "hdd"], k=count),
                "ephemeral_dedicated": rng.choices(["true", "false"], k=count),
            }
            more = ((f"diskanti:{key}", ",".join(kinds[key])) for key in kinds)
            flavor = dataclasses.replace(flavor, specs=(*flavor.specs, *more))
        blank = {"source_type": "blank", "destination_type": "local"}
        split = [blank | {"volume_size": rng.randint(1, 3)} for _ in range(count)]
        on_volume = rng.random() < 0.3
        bundles = disks.layout(flavor, split, is_bfv=on_volume).bundles
        true = dict(zip(rng.sample("abcd", len(bundles)), bundles, strict=True))
        found, _ = disks_on(
            flavor,
            on_volume,
            {d: rng.randint(b.gb, 6) if b.dedicated else b.gb for d, b in true.items()},
            [drive for drive, bundle in true.items() if bundle.dedicated],
            {d: b.drive_class or rng.choice(["ssd", "hdd"]) for d, b in true.items()},
            in_order=False,
        )
        for drive, listed in found.items():
            for disk in listed:
                own = set(true[drive].disks)
                assert own - SYSTEM if disk == EPHEMERAL else disk in own, flavor
                named += typed and disk.startswith("disk.eph")
    assert named > 250

import types

import pytest

from nova_diskanti.cloud import allocations, disks, drives
from nova_diskanti.model.spread import Disk, Drive

KEYS = [f"diskanti:disk{end}" for end in ("", ".eph0", ".eph1", ".eph2")]


def flavor(root=10, ephemeral=0, swap=0, **specs):
    return types.SimpleNamespace(
        name="f",
        root_gb=root,
        ephemeral_gb=ephemeral,
        swap=swap,
        extra_specs={f"diskanti:{key}": value for key, value in specs.items()},
    )


def blank(size, **fields):
    local = {"source_type": "blank", "destination_type": "local"}
    return {**local, "volume_size": size, **fields}


def bundles(*args, **kwargs):
    layout = disks.layout(*args, **kwargs)
    return {" ".join(bundle.disks): bundle.gb for bundle in layout.bundles}


@pytest.mark.parametrize(
    ("policy", "is_bfv", "expected"),
    [
        ("", False, {"disk disk.swap disk.eph0 disk.eph1": 62}),
        ("spread", False, {"disk disk.swap": 12, "disk.eph0": 20, "disk.eph1": 30}),
        ("spread-ephemeral", False, {"disk disk.swap disk.eph0": 32, "disk.eph1": 30}),
        (" Spread ", True, {"disk.swap disk.eph0": 22, "disk.eph1": 30}),
        ("none", True, {"disk.swap disk.eph0 disk.eph1": 52}),
    ],
)
def test_policies(policy, is_bfv, expected):
    mappings = [
        blank(20),
        blank(1025, guest_format="swap"),
        blank(500, destination_type="volume"),
        blank(30),
    ]
    f = flavor(ephemeral=50, swap=1025, policy=policy)
    assert bundles(f, mappings, is_bfv=is_bfv) == expected


@pytest.mark.parametrize(
    ("mappings", "expected"),
    [
        ([], [34, 33, 33]),
        ([blank(100)], [34, 33, 33]),
        ([blank(None)], [34, 33, 33]),
        ([blank(2)], [1, 1]),
        ([blank(60), blank(40)], [60, 40]),
    ],
)
def test_only_undivided_ephemeral_space_is_split(mappings, expected):
    f = flavor(ephemeral=100, ephemeral_disks=" 3")
    assert list(disks.ephemeral_disks(f, mappings).values()) == expected


def test_unmapped_ephemeral_space_is_novas_default_disk():
    assert bundles(flavor(ephemeral=5)) == {"disk disk.local": 15}


def test_a_root_of_no_size_still_has_a_drive():
    assert bundles(flavor(root=0)) == {"disk": 1}


def test_a_server_on_volumes_needs_no_drive():
    layout = disks.layout(flavor(policy="spread"), is_bfv=True)
    assert (layout.bundles, layout.needs_drives) == ((), False)


def test_a_resize_grows_the_root_and_keeps_mapped_disks():
    old = flavor(10, 40, policy="spread", ephemeral_disks="2")
    new = flavor(30, 80, policy="spread", ephemeral_disks="2")
    assert disks.layout(new, [blank(40)], current_flavor=old).sizes == (30, 20, 20)


def test_a_resize_cannot_split_data_anew():
    old, new = flavor(10, 40, ephemeral_disks="2"), flavor(10, 40, ephemeral_disks="4")
    with pytest.raises(disks.InvalidLayout, match="the instance has 2"):
        disks.layout(new, [blank(40)], current_flavor=old)


@pytest.mark.parametrize(
    "spec", [{"policy": "sprad"}, {"ephemeral_disks": "0"}, {"ephemeral_disks": "two"}]
)
def test_a_bad_extra_spec_is_named(spec):
    ((key, value),) = spec.items()
    with pytest.raises(disks.InvalidLayout, match=f"diskanti:{key}='{value}'"):
        disks.layout(flavor(**spec))


def test_the_drive_allocations_alone_give_the_schedulers_mapping():
    layout = disks.layout(flavor(20, 40, 512, policy="spread", ephemeral_disks="2"))
    candidate = {"allocations": {"n": {"resources": {"VCPU": 1}}}, "mappings": {"": []}}

    claim = allocations.with_drives(candidate, layout, dict.fromkeys("bca", Drive(99)))
    gb_by_drive = dict(reversed(drives.gb_by_drive(claim["allocations"]).items()))

    found = layout.assign(gb_by_drive)
    assert found == {"disk": "b", "disk.swap": "b", "disk.eph0": "a", "disk.eph1": "c"}
    assert claim["mappings"] == {
        "": [],
        **{drives.mapping_key(disk): [drive] for disk, drive in found.items()},
    }


def test_drive_allocations_that_do_not_match_are_refused():
    with pytest.raises(disks.InvalidLayout, match=r"holds \[9\] GB"):
        disks.layout(flavor()).assign({"a": 9})


def test_each_disk_has_its_class_and_dedication():
    specs = {
        "policy": "spread",
        "ephemeral_disks": "3",
        "root_class": " SSD ",
        "ephemeral_class": "nvme, any,hdd",
        "ephemeral_dedicated": "no,no,Yes",
    }
    assert disks.layout(flavor(10, 60, 1024, **specs)).needs == (
        Disk(11, "ssd"),
        Disk(20, "nvme"),
        Disk(20),
        Disk(20, "hdd", dedicated=True),
    )
    on_volume = disks.layout(flavor(root_class="ssd", root_dedicated="1"), is_bfv=True)
    assert not on_volume.needs_drives


def test_disks_on_one_drive_share_the_class_that_one_names():
    layout = disks.layout(flavor(10, 20, ephemeral_class="hdd"))
    assert (layout.needs, layout.needs_drives) == ((Disk(30, "hdd"),), True)


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ({"root_class": "ssd", "ephemeral_class": "hdd"}, "classes hdd and ssd, but"),
        (
            {"ephemeral_dedicated": "true"},
            "a dedicated disk, but puts disk, disk.local",
        ),
        ({"root_class": "fast ssd"}, "'fast ssd' in diskanti:root_class"),
        ({"root_dedicated": "maybe"}, "diskanti:root_dedicated='maybe'"),
        ({"ephemeral_class": "ssd,hdd"}, "lists 2 values .* has 1 such"),
    ],
)
def test_impossible_classes_and_dedication_are_named(specs, message):
    with pytest.raises(disks.InvalidLayout, match=message):
        disks.layout(flavor(10, 20, **specs))


def test_equal_disks_are_told_apart_by_class_and_dedication():
    specs = {"ephemeral_class": "nvme,any,any", "ephemeral_dedicated": "0,1,0"}
    layout = disks.layout(flavor(5, 60, policy="spread", ephemeral_disks="3", **specs))
    chosen = {"d": Drive(99), "c": Drive(99, "nvme"), "b": Drive(20), "a": Drive(99)}

    claim = allocations.with_drives({"allocations": {}, "mappings": {}}, layout, chosen)

    assert claim["allocations"]["b"]["resources"] == {
        drives.RESOURCE_CLASS: 20,
        drives.DEDICATED_CLASS: 1,
    }
    assert [one for (one,) in map(claim["mappings"].get, KEYS)] == list("dcba")


def test_a_drive_of_another_class_still_has_its_disk():
    layout = disks.layout(flavor(10, 20, policy="spread", root_class="ssd"))
    found = layout.assign({"a": 20, "b": 10}, classes={"a": "ssd", "b": "hdd"})
    assert found == {"disk": "b", "disk.local": "a"}


@pytest.mark.parametrize(
    ("old", "sizes", "new", "has"),
    [
        ("", [40], "2", 1),
        ("2", [20, 20], "3", 2),
        ("3", [14, 13, 13], "1", 3),
        ("2", [20, 20], "2", None),
        ("2", [20, 20], "", None),
        ("2", [30, 10], "3", None),
        ("", [20, 20], "3", None),
        ("3", [20, 20], "4", None),
    ],
)
def test_a_resize_keeps_the_flavors_split_and_ignores_a_users(old, sizes, new, has):
    def resize():
        before, after = (flavor(10, 40, ephemeral_disks=n) for n in (old, new))
        return disks.layout(after, map(blank, sizes), current_flavor=before)

    if has:
        with pytest.raises(disks.InvalidLayout, match=f"has {has} and .* gives {new};"):
            resize()
    else:
        assert len(resize().bundles[0].disks) == 1 + len(sizes)

"""Classes, dedicated disks, racks and zones in problem files and in output."""

import json
from dataclasses import replace

import pytest

from nova_diskanti import files
from nova_diskanti.exception import InvalidProblem
from nova_diskanti.files.snapshot import Snapshot, snapshot_json, snapshot_yaml
from nova_diskanti.model import (
    Across,
    Consolidation,
    Flavor,
    Group,
    Host,
    Instance,
    Move,
    Placement,
    Plan,
    Policy,
    Problem,
    Request,
    Status,
)
from tests.unit.files.test_report import words

TEXT = """\
flavors:
  osd: {vcpus: 4, ram_mb: 16,
        disks: [{gb: 40}, {gb: 100, class: nvme}, {gb: 300, dedicated: true}]}
hosts:
  - {name: store, vcpus: 32, ram_mb: 256, zone: east, rack: r12,
     drives: [{gb: 480}, {gb: 1920, class: 'nvme'}, {gb: 4000, class: hdd}, {gb: 50}]}
groups:
  ring: {policy: anti-affinity, across: rack, max_members: 2}
instances:
  - {name: old, flavor: osd, host: store, disks: [0, 1, 2]}
"""
OSD = Flavor(
    "osd", 4, 16, (40, 100, 300), classes=(None, "nvme", None), dedicated=frozenset({2})
)
STORE = Host(
    "store",
    32,
    256,
    (480, 1920, 4000, 50),
    classes=(None, "nvme", "hdd", None),
    zone="east",
    rack="r12",
)
PROBLEM = Problem(
    {"osd": OSD},
    {"store": STORE},
    {"ring": Group("ring", Policy.ANTI_AFFINITY, 2, across=Across.RACK)},
    (Instance("old", "osd", "store", (0, 1, 2)),),
)
NAMED = replace(
    PROBLEM, hosts={"store": replace(STORE, drive_names=("/a", "/b", "/c", "/d"))}
)
MOVES = Consolidation(
    Status.FEASIBLE, 1, 1, 0, (Move("old", "store", "store", (3, 1, 2)),), 40
)


def with_classes(disk, *drives):
    host = {"name": "h", "vcpus": 1, "ram_mb": 1}
    return {
        "flavors": {
            "f": {"vcpus": 1, "ram_mb": 1, "disks": [{"gb": 1, "class": disk}]}
        },
        "hosts": [host | {"drives": [{"gb": 1, "class": name} for name in drives]}],
    }


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("{gb: 40}", "40"),
        ("{gb: 40}", "{gb: '40', class: , dedicated: no}"),
        ("{gb: 480}", "{gb: 480.7}"),
        ("across: rack", "across: Rack"),
        ("max_members", "max_per_host"),
        ("max_members: 2", "max_members: 2, max_per_host: 2"),
        ("ram_mb: 16,", "ram_mb: 16, disks_gb: ,"),
    ],
)
def test_the_long_forms(read, old, new):
    assert read(TEXT.replace(old, new)) == PROBLEM


def test_a_long_form_with_only_sizes_is_the_short_form(read):
    text = "flavors: {f: {vcpus: 1, ram_mb: 1, disks: [{gb: 5}]}}"
    assert read(text).flavors == {"f": Flavor("f", 1, 1, (5,))}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("16,", "16, disks_gb: [],", "osd: both 'disks_gb' and its long form 'disks'"),
        ("256,", "256, disks_gb: [1],", "(store): both 'disks_gb' and its long form"),
        ("members: 2", "members: 2, max_per_host: 1", "ring: both 'max_members' and"),
        ("drives:", "disks_gb:", "rename 'disks_gb' to 'drives'"),
        ("class: nvme", "clas: nvme", "unknown key 'clas'; did you mean 'class'"),
        ("dedicated", "dedicted", "did you mean 'dedicated'"),
        ("max_members", "max_member", "did you mean 'max_members'"),
        ("{gb: 50}", "{gb: 50, dedicated: true}", "drives[3]: unknown key 'dedicated'"),
        ("{gb: 40}", "{class: hdd}", "disks[0]: 'gb' is missing"),
        ("class: nvme", "class: [nvme, ssd]", "disks[1].class: found"),
        ("across: rack", "across: racks", "found 'racks'; give host, rack or zone"),
        ("anti-affinity", "affinity", "ring: affinity keeps members on one host"),
        ("r12,", "r12, drive_names: [a, b, c, c],", "a different name for each"),
        ("r12,", "r12, used_drives: [4],", "used_drives: the host has no drive 4"),
        (
            "groups:",
            "  - {name: b, vcpus: 1, ram_mb: 1, zone: west, rack: r12}\ngroups:",
            "hosts[1] (b): rack 'r12' is in two zones, 'east' and 'west'",
        ),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(InvalidProblem) as caught:
        read(TEXT.replace(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("disk", "drive", "meant"),
    [
        *(
            (typed, "nvme", "nvme")
            for typed in ("nmve", "nvmee", "nvm", "NVMe", "nvne")
        ),
        ("sdd", "ssd", "ssd"),
        (" ssd.", "ssd", "ssd"),
        ("\uff53\uff53\uff44", "ssd", "ssd"),
        ("fast_ssd", "fast-ssd", "fast-ssd"),
        ("archve2", "archive2", "archive2"),
        ("nvem", "hdd", "nvme"),
        ("nvme", "nvem", "nvme"),
    ],
)
def test_a_misspelt_class_is_an_error_unless_it_is_declared(read, disk, drive, meant):
    document = with_classes(disk, drive)
    with pytest.raises(InvalidProblem, match=f"misspelt; did you mean '{meant}'"):
        read(json.dumps(document))
    declared = read(json.dumps(document | {"classes": [disk, drive]}))
    assert declared.flavors["f"].classes == (disk,)


@pytest.mark.parametrize(
    ("disk", "drives"),
    [
        ("nvme", ["hdd"]),
        ("ssd", ["hdd"]),
        ("tape", ["hdd"]),
        ("tier1", ["tier2"]),
        ("nvme4", ["nvme"]),
        ("ssd-qlc", ["ssd-tlc"]),
        ("a", ["b"]),
        ("nmve", ["nvme", "nmve"]),
        ("fast", ["fast", "Fast"]),
    ],
)
def test_a_class_that_is_lacking_or_that_a_drive_has_is_no_error(read, disk, drives):
    assert read(json.dumps(with_classes(disk, *drives))).flavors["f"].classes == (disk,)


def test_a_drive_that_a_misspelling_may_leave_unused_is_announced(read, caplog):
    read(json.dumps(with_classes("nvme", "nvme", "nvem")))
    assert "class 'nvem', which looks misspelt" in caplog.text


def test_what_may_weaken_a_group_by_mistake_is_announced(read, caplog):
    other = "  - {name: b, vcpus: 1, ram_mb: 1, rack: R12}\ngroups:"
    read(TEXT.replace("across: rack", "across: ").replace("groups:", other))
    assert "across is empty" in caplog.text
    assert "'r12' and 'R12' count as two racks" in caplog.text


@pytest.mark.parametrize("write", [snapshot_yaml, snapshot_json])
def test_a_snapshot_reads_back(read, write):
    host = replace(
        NAMED.hosts["store"],
        used_drives=frozenset({0}),
        dedicated_drives=frozenset({3}),
    )
    lacking = replace(OSD, name="lacking", classes=("nvmf", None, None))
    problem = replace(
        PROBLEM, flavors={"osd": OSD, "lacking": lacking}, hosts={"store": host}
    )
    assert read(write(Snapshot(problem))) == problem


def test_a_snapshot_keeps_the_short_form_where_it_can():
    host = replace(NAMED.hosts["store"], classes=(None,) * 4)
    [written] = json.loads(snapshot_json(Snapshot(Problem({}, {"store": host}))))[
        "hosts"
    ]
    assert written["disks_gb"] == [480, 1920, 4000, 50]


def test_a_snapshot_never_lets_one_that_cannot_migrate_do_so(read):
    one = replace(PROBLEM.instances[0], hosts=frozenset(), why="it has a PCI device")
    [back] = read(snapshot_yaml(Snapshot(replace(PROBLEM, instances=(one,))))).instances
    assert (back.movable, back.why) == (False, one.why)


def test_a_plans_table_has_racks_classes_and_dedicated_drives():
    problem = replace(PROBLEM, instances=(), requests=(Request("osd"),))
    plan = Plan(Status.OPTIMAL, 1, 1, (Placement("new", 0, "store", (0, 1, 2)),))
    assert (
        "store (rack r12)  40 GB on 0, 100 GB on 1 (nvme), 300 GB on 2 (hdd, dedicated)"
    ) in files.plan_table(problem, plan)


def test_a_drive_move_shows_only_the_disks_that_change_by_the_drives_names():
    back = Move("old", "store", "store", (0, 1, 2))
    table = files.moves_table(NAMED, replace(MOVES, moves=(*MOVES.moves, back)))
    assert [row.split("  ")[-1] for row in table.splitlines()[1:3]] == [
        "40 GB from /a to /d",
        "40 GB from /d to /a",
    ]
    assert "2 moves (2 between drives of one host)" in table
    [move] = json.loads(files.moves_json(MOVES, NAMED))["moves"]
    assert (move["disks"], move["drives"]) == ([3, 1, 2], ["/d", "/b", "/c"])
    assert "drives" not in files.moves_json(MOVES, PROBLEM)


def test_a_page_shows_a_drive_move_and_what_each_drive_is():
    source = files.moves_html(NAMED, MOVES, drain=("store", "/a"))
    text = words(source)
    for said in (
        "1 move to drain drive /a of store",
        "zone east rack r12",
        "/b, nvme /c, hdd, dedicated",
        "moved 40 GB from /a to /d",
        "1\N{MULTIPLICATION SIGN}1,920 GB nvme",
    ):
        assert said in text
    assert "moved away" not in text
    assert source.count('<path class="new"') == source.count('<path class="kept"') == 1

"""What is made of one look at a cloud."""

import json
from collections import Counter

import pytest

from nova_diskanti.audit import claims, disks, orphans
from nova_diskanti.audit.findings import (
    Finding,
    GiveBack,
    Kind,
    Release,
    Report,
    SetDriveAllocations,
)
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.disks import Bundle, DiskPolicy, Layout
from nova_diskanti.cloud.layouts import Disk, HostLayout, Leftover
from nova_diskanti.collector.records import (
    Consumers,
    Drive,
    Migration,
    Node,
    Resources,
    Server,
    Tree,
)

TREE = Tree(
    drives=[Drive(name.upper(), name) for name in "xyz"],
    traits=dict.fromkeys("XYZ", frozenset()),
    size_gb=dict.fromkeys("XYZ", 100),
)
NODES = {"A": Node("A", "a", "a", tree=TREE), "B": Node("B", "b", "b")}
SPREAD = Layout(DiskPolicy.SPREAD, (Bundle(("disk",), 1), Bundle(("disk.eph0",), 5)))
BUNDLED = Layout(DiskPolicy.NONE, (Bundle(("disk", "disk.eph0"), 6),))
APART = {"disk": Disk("x"), "disk.eph0": Disk("y")}
PLAIN = dict.fromkeys(APART, Disk(None))
GOOD = {"X": 1, "Y": 5}


def claim(**gb):
    return Resources(Counter(VCPU=1), Counter(gb))


def server(**fields):
    usual = {
        "host": "a",
        "node": "A",
        "layout": SPREAD,
        "required_disks": frozenset(APART),
    }
    return Server("s", "active", **usual | fields)


def judge(one, held, files=None, leftovers=(), **records):
    layouts = {}
    if files is not None:
        layouts["a"] = HostLayout({"s": "/s"}, {"s": files}, [*leftovers], [*"xyz"])
    servers = {"s": one} if one else {}
    view = View(NODES, held, layouts, Consumers(servers, **records))
    found = (*claims.check(view, 60), *disks.check(view), *orphans.check(view))
    return [(one.kind, one.remedy) for one in found]


def set_drives(**gb):
    return SetDriveAllocations("A", tuple(gb.items()))


@pytest.mark.parametrize(
    ("held", "files", "expected"),
    [
        (GOOD, APART, []),
        ({}, APART, [("missing-claim", set_drives(**GOOD))]),
        ({"X": 5, "Y": 1}, APART, [("wrong-claim", set_drives(**GOOD))]),
        ({}, PLAIN, [("shared-drive", None)]),
        (GOOD, PLAIN, [("shared-drive", None), ("wrong-claim", set_drives())]),
        (GOOD, APART | {"disk": Disk(None)}, [("scattered-disks", None)]),
        (GOOD, APART | {"disk": Disk("unreported")}, [("wrong-claim", None)]),
        ({}, APART | {"disk": Disk("x", present=False)}, [("missing-disk", None)]),
        (GOOD, {"disk": Disk("x")}, [("missing-disk", None)]),
        (GOOD, {}, [("missing-disk", None)]),
        (
            GOOD,
            APART | {"disk": Disk("y")},
            [("shared-drive", None), ("wrong-claim", set_drives(Y=6))],
        ),
        # With no word from the host, there is no remedy.
        (GOOD, None, []),
        ({}, None, [("missing-claim", None)]),
        ({"X": 1}, None, [("wrong-claim", None)]),
        ({"X": 6}, None, [("shared-drive", None)]),
    ],
)
def test_a_spread_server(held, files, expected):
    assert judge(server(), {"s": {"A": claim(**held)}}, files) == expected


def test_a_server_with_no_policy():
    one, unclaimed = server(layout=BUNDLED), {"s": {"A": claim()}}
    assert judge(one, unclaimed) == [("off-drives", None)]
    assert judge(one, unclaimed, APART) == [("scattered-disks", None)]


def test_a_busy_server_is_left_out_with_its_migrations_and_files():
    held = {"s": {"B": claim()}, "m": {"A": claim(**GOOD)}}
    found = judge(
        server(busy="resize_reverting"),
        held,
        {},
        [Leftover("/s_resize", "s")],
        migrations={"m": Migration("s", "reverted", undone=True)},
    )
    assert found == [("in-flight", None)]


@pytest.mark.parametrize(
    ("undone", "expected"),
    [
        (True, [("wrong-claim", GiveBack())]),
        (False, [("leaked-claim", Release()), ("missing-claim", None)]),
    ],
)
def test_a_failed_migration_that_kept_the_claim(undone, expected):
    held = {"s": {"B": claim()}, "m": {"A": claim(**GOOD)}}
    migrations = {"m": Migration("s", "error", undone)}
    assert judge(server(), held, APART, migrations=migrations) == expected


def test_only_an_evacuation_explains_a_claim_on_a_second_host():
    held = {"s": {"A": claim(**GOOD), "B": claim()}}
    assert judge(server(evacuated_from=frozenset("b")), held) == []
    assert judge(server(), held) == [("leaked-claim", Release(frozenset("B")))]


def test_what_cannot_be_judged_is_said_to_be_so():
    held = {"s": {"A": claim(**GOOD)}}
    assert judge(server(node=None), held) == [("not-checked", None)]
    assert judge(server(layout=None), held) == [("not-checked", None)]


def test_a_silent_cell_may_hold_any_server():
    held = {"s": {"A": claim(**GOOD)}}
    assert judge(None, held, APART, complete=False) == []
    assert judge(None, held, APART) == [
        ("leaked-claim", Release()),
        ("orphaned-file", None),
    ]


def test_a_file_name_cannot_write_to_the_terminal():
    stray = Finding(Kind.ORPHANED_FILE, "/x/\x1b[2J\nClean.", "Remove it.", "a")
    report = Report([stray], nodes=1, servers=2, layouts=1)
    assert report.text().splitlines() == [
        "orphaned-file: Remove it.",
        r"  a: /x/\x1b[2J\nClean.",
        "",
        "Checked 2 servers on 1 node, and the files of 1 host.",
        "1 finding.",
    ]
    assert json.loads(report.json())["findings"][0]["detail"] == stray.detail

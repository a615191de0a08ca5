"""What an audit makes of dedicated disks, sick drives and the rules of groups."""

import dataclasses
from collections import Counter

import pytest

from nova_diskanti.audit import disks, drives, groups
from nova_diskanti.audit.findings import SetDriveAllocations
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.disks import Bundle, DiskPolicy, Layout
from nova_diskanti.cloud.drives import UNAVAILABLE_TRAIT
from nova_diskanti.cloud.layouts import Disk, DriveDetails, HostLayout
from nova_diskanti.collector.records import (
    Aggregate,
    Consumers,
    Node,
    NovaFlavor,
    Resources,
    ServerGroup,
)

from .test_judging import APART, GOOD, PLAIN, SPREAD, TREE, server

GB = 2**30
ALONE = Layout(
    DiskPolicy.SPREAD, (Bundle(("disk",), 1), Bundle(("disk.eph0",), 5, None, True))
)


def claim(gb, dedicated=""):
    return Resources(Counter(VCPU=1), Counter(gb), set(dedicated))


def view(layout, held, files, details=(), **tree):
    """Servers ``s`` and ``t`` are on host ``a``."""
    usual = {"capacity": Resources(dedicated=set("XYZ")), "allocations": held}
    node = Node("A", "a", "a", tree=dataclasses.replace(TREE, **usual | tree))
    host = HostLayout({}, files, [], [*"xyz"], dict(details))
    servers = {"s": server(layout=layout)}
    servers["t"] = dataclasses.replace(server(busy="rebooting"), uuid="t")
    allocations = {consumer: {"A": one} for consumer, one in held.items()}
    return View({"A": node}, allocations, {"a": host}, Consumers(servers))


def judge(*args, **kwargs):
    return [(one.kind, one.remedy) for one in disks.check(view(*args, **kwargs))]


def heal(y, dedicated="Y"):
    return SetDriveAllocations("A", (("X", 1), ("Y", y)), frozenset(dedicated))


@pytest.mark.parametrize(
    ("held", "size", "expected"),
    [
        (claim({"X": 1, "Y": 100}, "Y"), 100, []),
        (claim({}), 100, [("missing-claim", heal(100))]),
        (claim(GOOD), 100, [("wrong-claim", heal(100))]),
        (claim({"X": 1, "Y": 100}), 100, [("wrong-claim", heal(100))]),
        # The drive's capacity has changed since.
        (claim({"X": 1, "Y": 100}, "Y"), 120, [("wrong-claim", heal(120))]),
        (claim({"X": 1, "Y": 100}, "Y"), 50, [("wrong-claim", heal(50))]),
        (claim({"X": 1, "Y": 100}, "Y"), 0, []),
        (claim(GOOD), 0, [("not-dedicated", None)]),
    ],
)
def test_a_dedicated_disk_is_allocated_all_of_its_drive(held, size, expected):
    sizes = TREE.size_gb | {"Y": size}
    assert judge(ALONE, {"s": held}, {"s": APART}, size_gb=sizes) == expected


@pytest.mark.parametrize(
    ("held", "files"), [({"t": claim({"Y": 1})}, {}), ({}, {"t": {"disk": Disk("y")}})]
)
def test_a_shared_drive_is_neither_taken_from_others_nor_given_up(held, files):
    files = files | {"s": APART}
    assert judge(ALONE, held | {"s": claim({})}, files) == [
        ("not-dedicated", None),
        ("missing-claim", heal(5, "")),
    ]
    kept = {"s": claim({"X": 1, "Y": 90}, "Y")}
    assert judge(ALONE, held | kept, files) == [("not-dedicated", None)]


def test_an_older_driver_dedicates_nothing():
    found = judge(ALONE, {"s": claim(GOOD)}, {"s": APART}, capacity=Resources())
    assert found == [("not-dedicated", None)]


def test_a_disk_that_is_not_dedicated_gives_its_drive_up():
    held = {"s": claim({"X": 1, "Y": 100}, "Y")}
    assert judge(SPREAD, held, {"s": APART}) == [("wrong-claim", heal(5, ""))]


def test_the_instance_folder_has_no_class():
    layout = Layout(DiskPolicy.NONE, (Bundle(tuple(PLAIN), 6, "ssd"),))
    assert judge(layout, {"s": claim({})}, {"s": PLAIN}) == [("wrong-class", None)]


def test_a_replacement_between_its_two_steps_is_not_undone():
    args = SPREAD, {"s": claim({"X": 1, "Z": 5})}, {"s": APART}
    assert judge(*args) == [("wrong-claim", heal(5, ""))]
    failed = {"y": DriveDetails("/y", reason="failed")}
    (found,) = disks.check(view(*args, failed))
    assert found.remedy is None and "`nova-diskanti recover a` again" in found.advice


def test_a_disk_on_a_drive_that_hangs_is_not_called_missing():
    files = {"s": APART | {"disk.eph0": Disk("y", present=False)}}
    hanging = {"y": DriveDetails("/y", reason="hanging")}
    assert judge(SPREAD, {"s": claim(GOOD)}, files, hanging) == [("not-checked", None)]


def test_the_host_is_believed_before_placement():
    details = {
        "x": DriveDetails("/x"),
        "y": DriveDetails("/y", "/dev/sdb", "S1", None, 9 * GB, 0, 7 * GB, "full"),
        "z": DriveDetails("/z", reason="of_a_later_driver"),
    }
    traits = TREE.traits | {"X": frozenset({UNAVAILABLE_TRAIT})}
    full, later = drives.check(view(SPREAD, {}, {}, details, traits=traits))
    assert full.kind == later.kind == "unavailable-drive"
    assert full.detail == (
        "drive /y (/dev/sdb, serial S1) is closed: it is full; 0 of its 9 GB are "
        "really free, and other files take 7 GB"
    )


@pytest.mark.parametrize(
    ("across", "hosts", "rules", "busy", "expected"),
    [
        ("rack", "ab", {}, None, ["a, b"]),
        ("rack", "ab", {"max_server_per_host": "2"}, None, []),
        ("rack", "ab", {}, "migrating", []),
        ("rack", "acd", {}, None, []),
        ("zone", "acd", {}, None, ["a, c"]),
        ("host", "ab", {}, None, []),
    ],
)
def test_one_members_flavor_sets_the_groups_rule(across, hosts, rules, busy, expected):
    rack = Aggregate("", "r", {"diskanti:rack": "r"}, "ab")
    nodes = {
        name: Node(name, name, name, zone=zone, aggregates=[rack] * (name in "ab"))
        for name, zone in zip("abcd", "eeew", strict=True)
    }
    plain = NovaFlavor("f", 1, 1, 1, 0, 0)
    asking = dataclasses.replace(plain, specs=(("diskanti:anti_affinity", across),))
    servers = {
        name: dataclasses.replace(server(node=name, flavor=plain), uuid=name)
        for name in hosts
    }
    servers["a"] = dataclasses.replace(servers["a"], flavor=asking, busy=busy)
    each = [
        ServerGroup("g", "g", policy, rules, [*hosts, "deleted"])
        for policy in ("anti-affinity", "soft-anti-affinity")
    ]
    found = groups.check(View(nodes, {}, {}, Consumers(servers)), each)
    assert [one.host for one in found] == expected

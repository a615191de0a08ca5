"""What operators read of classes, dedicated drives, racks and closed drives."""

import json

import pytest
from nova import context, objects

from nova_diskanti.cloud import drive_moves, drives
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.demo.hypervisor import drive_name
from nova_diskanti.model import Ledger

from . import base
from .audit_steps import audit, kinds
from .claims import claim, held, hold
from .test_look import Commands, group
from .test_status import FAILURE, SUCCESS, WARNING, expect

CLASSES = ("ssd", "nvme", "hdd", "hdd")
OSD = base.SPREAD | {
    "diskanti:ephemeral_disks": "2",
    "diskanti:ephemeral_class": "nvme,hdd",
    "diskanti:ephemeral_dedicated": "false,true",
}
BY_RACK = {"diskanti:anti_affinity": "rack"}


@pytest.fixture
def run(capsys):
    return Commands(capsys)


def store(cloud, *names):
    for name in names:
        cloud.host(name, drives=(50, 60, 200, 300), vcpus=16, classes=CLASSES)


def close(cloud, host, index, reason):
    for trait in (drives.UNAVAILABLE_TRAIT, reason.trait):
        cloud.add_trait(drive_name(host, index), trait)


def set_metadata(cloud, aggregate, metadata):
    body = {"set_metadata": {"metadata": metadata}}
    cloud.api.post_aggregate_action(aggregate["id"], body)


def test_a_snapshot_plans_as_the_cloud_does(cloud, run):
    store(cloud, "a", "b", "c")
    cloud.host("old", drives=(50, 300))
    cloud.rack("r1", "a", "b")
    cloud.rack("r2", "c")
    cloud.add_flavor("osd", ephemeral_gb=40, specs=OSD)
    cloud.add_flavor("mon", specs=BY_RACK)
    cloud.add_flavor("alone", specs={"diskanti:root_dedicated": "true"})
    cloud.add_flavor("typo", specs={"diskanti:root_class": "nvem"})
    ring = group(cloud, "ring", "anti-affinity")
    osd, _ = cloud.burst(
        [{"flavor": "osd", "host": "a"}, {"flavor": "mon", "host": "a", "hints": ring}]
    )
    # One drive is in use by a consumer that no file lists, and one is full.
    lost = claim(cloud, {drive_name("b", 2): {drives.RESOURCE_CLASS: 1}})
    close(cloud, "c", 3, Reason.FULL)

    assert cloud.admin
    problem = run.snapshot()
    assert "driver of old is too old" in run.err and "across racks" in run.err
    assert problem.flavors["osd"].disks == (
        *((10, None, False), (20, "nvme", False), (20, "hdd", True)),
    )
    assert {one.flavor for one in problem.instances} == {"osd", "mon", "(no size)"}
    assert [(h.rack, h.zone, h.classes) for h in problem.hosts.values()] == [
        *[("r1", "nova", CLASSES)] * 2,
        ("r2", "nova", CLASSES),
        (None, "nova", ()),
    ]
    assert problem.groups["ring"].across == "rack"
    assert "/srv/drives/2" in run("snapshot", "--format=html")

    shown = run("show", "a")
    assert "rack:    r1" in shown
    assert (
        "/srv/drives/2 /dev/loop2 hdd 200 200 open osd 200 disk.eph1 (dedicated)"
        in (" ".join(shown.split()))
    )
    assert run.disks(osd["id"])["a", 1] == (20, "disk.eph0")
    full = run.json("show", "c")["drives"][3]
    assert [full[key] for key in ("id", "state", "reason", "mount", "class")] == [
        *("3", "unavailable", "full", "/srv/drives/3", "hdd")
    ]
    assert "/srv/drives/3 (/dev/loop3) is closed: it is full" in run("show", "c")
    assert "0 - - 50 0 open" in " ".join(run("show", "old").split())

    # The file places the members that the cloud does: one in r2, and one on old.
    document = run.json("snapshot")
    document["requests"] = [{"flavor": "mon", "group": "ring"}] * 3
    run.file.write_text(json.dumps(document))
    run("plan", run.file, "--format=json", status=1)
    plan = json.loads(run.out)
    assert sorted(one["host"] for one in plan["placements"]) == ["c", "old"]

    room = run.room()
    assert (room["typo"]["fit"], room["typo"]["first"]) == (0, "drive_class:nvem")
    assert (fit := room["osd"]["fit"]) and fit == room["osd"]["at_most"]
    assert base.refused(cloud.boot("osd", min_count=fit + 1, max_count=fit + 1))
    assert base.host_of(cloud.boot("osd", min_count=fit, max_count=fit))
    hold(cloud, lost, {})


@pytest.mark.slow
def test_a_plain_cloud_has_none_of_it_and_odd_text_stays_text(cloud, run):
    cloud.host("a")
    cloud.host("b")
    cloud.boot(cloud.add_flavor("db", ephemeral_gb=20, specs=base.SPREAD))
    assert cloud.admin
    written = run.json("snapshot")
    assert list(written) == [
        *("notes", "flavors", "hosts", "groups", "instances", "requests")
    ]
    for host in written["hosts"]:
        assert list(host) == ["name", "vcpus", "ram_mb", "disks_gb", "cost", "zone"]

    for trait in drives.location_traits("/<b>\x1b[2J\n", None):
        cloud.add_trait(drive_name("a", 0), trait)
    close(cloud, "a", 0, Reason.HANGING)
    cloud.rack("<i>", "a", "b")
    cloud.zone("east", "b")
    assert [host.rack for host in run.snapshot().hosts.values()] == [
        *("<i> (nova)", "<i> (east)")
    ]
    assert "Rack <i> is in zones east, nova" in run.err
    page = run("snapshot", "--format=html")
    assert "/<b>" not in page and "<i> (" not in page and "/&lt;b&gt;" in page
    report = audit(hosts=False)
    for text in (
        run("show", "a"),
        report.text(),
        report.drive_table(),
        expect("Closed drives", WARNING),
    ):
        assert r"/<b>\x1b[2J\n" in text and "\x1b" not in text


@pytest.mark.slow
def test_disks_that_may_have_changed_places_are_not_named(cloud, run):
    cloud.host("a", drives=[100] * 4)
    two = base.SPREAD | {"diskanti:ephemeral_disks": "2"}
    server = cloud.boot(cloud.add_flavor("db", ephemeral_gb=40, specs=two))
    assert cloud.admin
    assert (20, "disk.eph1") in run.disks("db").values()

    # What the host records as it moves a disk.
    admin, before = context.get_admin_context(), held(cloud, server["id"])
    objects.InstanceAction.action_start(admin, server["id"], drive_moves.ACTION)
    instance = objects.Instance.get_by_uuid(admin, server["id"])
    instance.task_state = "migrating"
    instance.save()
    each = {cloud.provider(drive_name("a", k))["uuid"] for k in range(4)}
    spare = dict.fromkeys(each - before.keys(), 20)
    hold(cloud, server["id"], drives.with_gb_by_drive(before, (), spare))
    assert sorted(run.disks("db").values()) == [(10,), (20,), (20,), (20,)]
    problem = run.snapshot()
    assert sorted(Ledger(problem).drives["a"]) == [80, 80, 80, 90]
    assert not problem.instances[0].movable

    hold(cloud, server["id"], before)
    instance.task_state = None
    instance.save()
    assert sorted(run.disks("db").values()) == [(10, "disk"), *[(20, "ephemeral")] * 2]


def test_the_status_check(cloud):
    fit, specs, racks = "Flavors fit a host", "Flavor extra specs", "Racks and zones"
    for flavor in cloud.api.get_flavors():
        cloud.api.delete_flavor(flavor["id"])
    cloud.host("old")
    cloud.add_flavor("alone", specs={"diskanti:root_dedicated": "true"})
    expect(fit, FAILURE, "flavor alone", "no host of its size can dedicate")
    store(cloud, "a")
    cloud.add_flavor("osd", ephemeral_gb=40, specs=OSD)
    for name in (fit, specs, racks, "Closed drives"):
        assert expect(name, SUCCESS) is None

    cloud.add_flavor("typo", specs={"diskanti:root_class": "nvem"})
    expect(fit, FAILURE, "no drive is of class 'nvem'; did you mean 'nvme'? Correct")
    cloud.api.delete_flavor("typo")
    cloud.add_trait(drive_name("old", 0), drives.DRAINING_TRAIT)
    expect("Closed drives", SUCCESS, "Drive 0 of host old is closed: an operator")
    close(cloud, "a", 1, Reason.UNMOUNTED)
    words = "/srv/drives/1 (/dev/loop1) of host a", "not mounted", "recover a`"
    expect("Closed drives", WARNING, *words)
    expect(fit, FAILURE, "20 GB of class nvme, a dedicated 20 GB of class hdd, 10 GB")

    cloud.add_flavor("mon", specs=BY_RACK)
    expect(racks, WARNING, "rack is set on mon, but no host has a rack")
    cloud.rack("r1", "a")
    expect(racks, WARNING, "no rack for 1 host (old)")
    second = cloud.rack("r2", "old")
    expect(racks, SUCCESS)
    cloud.add_flavor("far", specs={"diskanti:anti_affinity": "zone"})
    expect(racks, WARNING, "far, but every host is in zone nova")
    cloud.zone("east", "a")
    expect(racks, SUCCESS)
    cloud.api.post_aggregate_action(second["id"], {"add_host": {"host": "a"}})
    expect(racks, WARNING, "Host a is in racks r1 (aggregate rack-r1) and r2")
    set_metadata(cloud, second, {"diskanti:rack": "R1"})
    assert "is in racks" not in expect(racks, WARNING, "r1 has hosts in zones east and")

    cloud.api.microversion = "2.85"  # The last that checks no extra spec.
    cloud.add_flavor("x", specs={"diskanti:root_clas": "ssd"})
    cloud.add_flavor("y", specs={"diskanti:ephemeral_class": "ssd"})
    expect(specs, WARNING, "did you mean 'root_class'?", "has no ephemeral space")
    cloud.add_flavor("z", specs={"diskanti:anti_affinity": "row"})
    expect(specs, FAILURE, "flavor z", "one of host, rack, zone")
    cloud.api.microversion = "latest"


@pytest.mark.slow
def test_an_audit_of_the_allocations_alone(cloud):
    store(cloud, "a", "b")
    cloud.rack("r1", "a")
    second = cloud.rack("r2", "b")
    cloud.add_flavor("osd", ephemeral_gb=40, specs=OSD | BY_RACK)
    ring = group(cloud, "ring", "anti-affinity")
    one, other = (cloud.boot("osd", host=host, hints=ring) for host in "ab")
    assert kinds(audit(hosts=False)) == []

    set_metadata(cloud, second, {"diskanti:rack": "r1"})
    cloud.set_class("a", 1, "ssd")
    whole = held(cloud, other["id"])
    (drive,) = drives.dedicated(whole)
    hold(cloud, other["id"], drives.with_gb_by_drive(whole, [drive], {drive: 20}))
    claim_of, class_of, breach = audit(hosts=False, heal=True).findings
    assert (claim_of.kind, claim_of.server) == ("wrong-claim", other["id"])
    assert "200 GB of dedicated drive /srv/drives/2 (/dev/loop2)" in claim_of.detail
    assert (class_of.kind, class_of.server) == ("wrong-class", one["id"])
    assert "disk.eph0 needs class nvme, but its drive /srv/drives/1" in class_of.detail
    assert (breach.kind, breach.host) == ("group-breach", "a, b")
    assert "rack r1 has 2" in breach.detail and one["id"] in breach.detail

    set_metadata(cloud, second, {"diskanti:rack": "r2"})
    cloud.set_class("a", 1, "nvme")
    lost = claim(cloud, {drive_name("b", 2): {drives.RESOURCE_CLASS: 1}})
    assert kinds(found := audit(hosts=False)) == ["leaked-claim", "not-dedicated"]
    assert f"shares it with {lost}" in found.findings[1].detail
    assert kinds(audit(hosts=False, heal=True)) == ["wrong-claim"]
    hold(cloud, other["id"], whole)

    close(cloud, "a", 0, Reason.FAILED)
    cloud.add_trait(drive_name("b", 3), drives.DRAINING_TRAIT)
    report = audit(hosts=False)
    assert kinds(report) == ["unavailable-drive"]
    assert "a: drive /srv/drives/0 (/dev/loop0) is closed: it is read-" in report.text()
    assert "b: drive /srv/drives/3 (/dev/loop3) is closed: an operator" in report.text()

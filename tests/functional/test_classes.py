"""Drive classes and dedicated drives, in builds and in every kind of move."""

import pytest

from nova_diskanti.cloud.drives import DEDICATED_CLASS as DEDICATED
from nova_diskanti.cloud.drives import RESOURCE_CLASS as GB
from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.demo.hypervisor import drive_name

from . import copy_cloud, schedulers
from .base import SPREAD, host_of
from .probes import batches, competing_claim, intercept
from .schedulers import COPY, FILTER, WHOLE, told
from .test_moves import LIVE, finish, last_move

OSD = SPREAD | {
    "diskanti:root_class": "ssd",
    "diskanti:ephemeral_class": "hdd",
    "diskanti:ephemeral_dedicated": "true",
}
ALONE = {"diskanti:root_dedicated": "true"}
#: The nvme drive is the emptiest, so sizes alone would choose it for every disk.
MIXED = {"drives": (300, 100, 50), "classes": ("nvme", "ssd", "hdd")}


def assert_osd(cloud, server, host):
    """Its root is on the ssd, and it has all of the hdd."""
    assert server["OS-EXT-SRV-ATTR:host"] == host, server.get("fault")
    held = cloud.claims(server["id"])
    assert {name: own for name, own in held.items() if name.startswith(f"{host}_")} == {
        drive_name(host, 1): {GB: 10},
        drive_name(host, 2): {GB: 50, DEDICATED: 1},
    }


@schedulers.each(WHOLE, COPY, FILTER, quick=WHOLE)
def test_builds(start_cloud, way):
    cloud = schedulers.start(start_cloud, way)
    cloud.host("old", drives=(500, 500), vcpus=1, cost=1)
    cloud.host("a", cost=2, **MIXED)
    cloud.host("b", cost=3, **MIXED)
    cloud.add_flavor("osd", ephemeral_gb=20, specs=OSD)
    cloud.add_flavor("plain")
    cloud.add_flavor("hdd", specs={"diskanti:root_class": "hdd"})
    cloud.add_flavor("typo", specs={"diskanti:root_class": "nvem"})
    schedulers.refresh(cloud, way)

    assert host_of(cloud.boot("plain")) == "old"
    # With no class, a disk takes the slowest drive.
    server = cloud.boot("plain", host="a")
    assert cloud.drives(server["id"]) == {("a", 2): 10}
    cloud.delete(server)
    schedulers.refresh(cloud, way)

    cloud.hypervisors["a"].fail_builds = True
    assert_osd(cloud, cloud.boot("osd"), "b")
    assert [one.service_host for one in cloud.selections[-1]] == ["a", "b"]
    cloud.hypervisors["a"].fail_builds = False
    schedulers.refresh(cloud, way)

    assert cloud.drives(cloud.boot("hdd")["id"]) == {("a", 2): 10}
    assert {line["reading"] for line in batches(cloud)} <= {way}

    assert cloud.boot("osd")["fault"]["message"] == (
        "No valid host was found. No suitable host has an empty drive for 20 GB of "
        "class hdd (dedicated)."
    )
    fault = cloud.boot("typo")["fault"]["message"]
    assert "no suitable host has an open drive of class nvem; did" in fault.lower()


@schedulers.each(COPY, FILTER)
def test_moves(start_cloud, way):
    cloud = schedulers.start(start_cloud, way)
    cloud.host("old", drives=(500, 500), cost=1)
    cloud.host("a", cost=2, **MIXED)
    cloud.host("b", cost=3, **MIXED)
    cloud.add_flavor("osd", ephemeral_gb=20, specs=OSD)
    for name, drive_class in ("fast", "nvme"), ("tape", "tape"):
        specs = OSD | {"diskanti:ephemeral_class": drive_class}
        cloud.add_flavor(name, ephemeral_gb=20, specs=specs)
    schedulers.refresh(cloud, way)
    server = cloud.boot("osd")

    assert_osd(cloud, cloud.act(server, "migrate"), "b")
    finish(cloud, server, "confirmResize")
    cloud.act(server, "os-migrateLive", LIVE)
    last_move(cloud, "completed")
    assert_osd(cloud, cloud.api.get_server(server["id"]), "a")
    cloud.act(server, "shelve")
    wait_for(lambda: not cloud.claims(server["id"]), "the claims to go", timeout=30)
    cloud.settle()
    schedulers.refresh(cloud, way)
    assert_osd(cloud, cloud.act(server, "unshelve"), "a")
    cloud.set_service("a", forced_down=True)
    assert_osd(cloud, cloud.act(server, "evacuate", {}), "b")
    last_move(cloud, "done")
    cloud.runtime.restart_compute_service(cloud.runtime.computes["a"])

    cloud.configure({"DEFAULT": {"allow_resize_to_same_host": True}})
    assert cloud.act(server, "resize", {"flavorRef": "tape"})["status"] == "SHUTOFF"
    wait_for(lambda: "drive of class tape" in told(cloud, server), "the cause", 10)
    cloud.act(server, "resize", {"flavorRef": "fast"})
    finish(cloud, server, "confirmResize")
    assert cloud.drives(server["id"]) == {("b", 0): 300, ("b", 1): 10}


def test_the_copy_is_only_a_hint(start_cloud):
    cloud = copy_cloud.start(start_cloud)
    cloud.host("a", drives=(50, 50), classes=("ssd", "hdd"), cost=1)
    cloud.host("b", drives=(50,), classes=("hdd",), cost=2)
    cloud.add_flavor("ssd", specs={"diskanti:root_class": "ssd"})
    cloud.add_flavor("alone", specs=ALONE | {"diskanti:root_class": "hdd"})
    copy_cloud.refresh(cloud)

    # None of these changes the generation of a root provider.
    cloud.set_class("a", 0, "nvme")
    cloud.set_class("b", 0, "ssd")
    assert cloud.drives(cloud.boot("ssd")["id"]) == {("b", 0): 10}
    copy_cloud.change_inventory(cloud, drive_name("a", 1), GB, total=70, max_unit=70)
    assert cloud.drives(cloud.boot("alone")["id"]) == {("a", 1): 70}

    # A dedicated drive that grows still takes nothing.
    copy_cloud.change_inventory(cloud, drive_name("a", 1), GB, total=200)
    copy_cloud.refresh(cloud)
    cloud.add_flavor("plain")
    assert cloud.drives(cloud.boot("plain", host="a")["id"]) == {("a", 0): 10}


@schedulers.each(WHOLE, COPY)
def test_a_dedicated_drive_has_one_winner(start_cloud, way):
    cloud = schedulers.start(start_cloud, way)
    for cost, name in enumerate("abc", 1):
        cloud.host(name, drives=(50,), classes=(None,), cost=cost)
    cloud.add_flavor("alone", specs=ALONE)
    cloud.add_flavor("plain")
    drive, competitors = drive_name("a", 0), []

    def race(send, body):
        while competitors:
            competitors.pop()()
        return send()

    intercept(cloud, "post", "/allocations", race)

    def lose(flavor, theirs, total=50):
        """Another scheduler claims the drive between our plan and our claim."""
        undo = []

        def compete():
            copy_cloud.change_inventory(cloud, drive, GB, total=total)
            undo.append(competing_claim(cloud, "a", {"VCPU": 1}))
            undo.append(competing_claim(cloud, drive, theirs))

        schedulers.refresh(cloud, way)
        competitors.append(compete)
        server = cloud.boot(flavor)
        assert (host_of(server), batches(cloud)[-1]["lost_claims"]) == ("b", "1")
        for release in undo:
            release()
        cloud.delete(server)
        copy_cloud.change_inventory(cloud, drive, GB, total=50)

    whole = {GB: 50, DEDICATED: 1}
    lose("alone", whole)
    lose("alone", {GB: 1})
    lose("plain", whole)
    assert "drive /srv/drives/0 of host a" in cloud.log
    # Placement grants both if the drive has grown meanwhile.
    lose("alone", {GB: 1}, total=60)
    lose("plain", whole, total=60)
    assert cloud.log.count("put drive /srv/drives/0 of host a over capacity") == 2


@pytest.mark.slow
def test_two_schedulers_race_for_one_empty_drive(cloud):
    cloud.host("a", drives=(50,), classes=(None,))
    cloud.add_flavor("alone", specs=ALONE)

    servers = schedulers.race(cloud, {"flavor": "alone"}, {"flavor": "alone"})

    assert sorted(server["status"] for server in servers) == ["ACTIVE", "ERROR"]
    assert "No suitable host has an empty drive for 10 GB (dedicated)" in cloud.log
    assert sum(int(line["lost_claims"]) for line in batches(cloud)) >= 1

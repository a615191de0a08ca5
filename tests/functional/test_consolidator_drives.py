"""Passes and drains with drive classes, dedicated drives, racks and faulty drives."""

import json

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.demo.hypervisor import drive_name
from nova_diskanti.model import Move

from .base import host_of
from .passes import Site, names

NVME = {"diskanti:root_class": "nvme"}
ALONE = {"diskanti:root_dedicated": "true"}
RACKS = {"diskanti:anti_affinity": "rack"}


@pytest.fixture
def site(cloud):
    return Site(cloud)


def boot(cloud, flavor, name, host, **fields):
    server = cloud.boot(flavor, name=name, host=host, **fields)
    assert host_of(server) == host
    return server["id"]


def ring(cloud):
    body = {"name": "ring", "policy": "anti-affinity"}
    return {"group": cloud.api.post_server_groups(body)["id"]}


def close(cloud, host, index, reason=None):
    """Report a drive as its host would. An older driver gives no reason."""
    for trait in filter(None, (drives.UNAVAILABLE_TRAIT, reason and reason.trait)):
        cloud.add_trait(drive_name(host, index), trait)


@pytest.mark.slow
def test_a_pass_keeps_classes_and_dedicated_drives(site, cloud):
    cloud.add_flavor("fast", specs=NVME)
    cloud.add_flavor("alone", specs=ALONE)
    cloud.host("dear", (100, 100, 100), cost=50, classes=("nvme", "hdd", "hdd"))
    cloud.host("old", cost=1)
    cloud.host("few", (100,), cost=2, classes=("hdd",))
    cloud.host("right", (50, 60, 70), cost=5, classes=("hdd", "nvme", "hdd"))
    fast = boot(cloud, "fast", "fast", "dear")
    alone = [boot(cloud, "alone", name, "dear") for name in "xy"]
    site.configure(max_per_host=3)

    record = site.run()

    assert (names(record.made), record.plans) == (["fast", "x", "y"], 1)
    assert (record.cost_after, record.copied_gb) == (5, 30)
    assert cloud.drives(fast) == {("right", 1): 10}
    whole = cloud.drives(alone[0]) | cloud.drives(alone[1])
    assert whole == {("right", 0): 50, ("right", 2): 70}


@pytest.mark.slow
def test_the_last_check_of_classes_dedicated_drives_racks_and_zones(cloud):
    cloud.add_flavor("one")
    cloud.add_flavor("fast", specs=NVME)
    cloud.add_flavor("alone", specs=ALONE)
    cloud.add_flavor("racks", specs=RACKS)
    cloud.add_flavor("zones", specs={"diskanti:anti_affinity": "zone"})
    cloud.host("a", classes=("nvme", "hdd", "hdd"))
    cloud.host("b", (100, 50), classes=("nvme", "hdd"))
    cloud.host("old")
    cloud.host("c")
    cloud.rack("r1", "a", "b")
    cloud.rack("r2", "old")
    cloud.zone("east", "old", "c")
    racks, zones = ring(cloud), ring(cloud)
    fast, alone = (boot(cloud, name, name, "a") for name in ("fast", "alone"))
    in_racks = boot(cloud, "racks", "racks", "a", hints=racks)
    in_zones = boot(cloud, "one", "zones", "a", hints=zones)
    reader = Reader()
    reader.read(cold=False, cooldown=0)

    def objection(server, target, drive):
        return reader.objection(Move(server, "a", target, (drive,)), cold=False)

    assert objection(fast, "b", 0) is objection(alone, "b", 1) is None
    assert objection(fast, "b", 1) == "drive /srv/drives/1 of b is not of class nvme"
    assert "cannot be dedicated" in objection(alone, "old", 0)
    assert objection(in_racks, "old", 0) is objection(in_zones, "old", 0) is None

    # All of this happens after the plan.
    boot(cloud, "fast", "later", "b")
    boot(cloud, "alone", "later", "b")
    boot(cloud, "racks", "later", "c", hints=racks)
    cloud.add_aggregate("more", ["c"], {"diskanti:rack": "r2"})
    boot(cloud, "zones", "later", "c", hints=zones)

    assert "is in use" in objection(alone, "b", 0)
    assert "dedicated to another disk" in objection(in_racks, "b", 1)
    assert objection(in_racks, "b", 0) is None
    assert "group ring in rack r2" in objection(in_racks, "old", 0)
    assert "group ring in zone east" in objection(in_zones, "old", 0)
    close(cloud, "a", 0, drives.Reason.FAILED)
    assert "/srv/drives/0 (/dev/loop0), which cannot" in objection(fast, "b", 0)


@pytest.mark.slow
def test_members_stay_in_different_racks_while_they_move(site, cloud):
    cloud.add_flavor("member", specs=RACKS)
    for name, cost in {"a1": 1, "a2": 1, "a3": 20, "b1": 30, "b2": 3}.items():
        cloud.host(name, cost=cost)
    cloud.rack("a", "a1", "a2", "a3")
    cloud.rack("b", "b1", "b2")
    hints = ring(cloud)
    boot(cloud, "member", "x", "a3", hints=hints)
    boot(cloud, "member", "y", "b1", hints=hints)

    record = site.run()

    assert (names(record.made), record.skipped, record.failed) == (["x", "y"], [], [])
    assert sorted(host[0] for host in site.where().values()) == ["a", "b"]
    assert record.cost_after == 4


@pytest.mark.slow
def test_the_last_host_of_a_rack_or_class_is_not_disabled(site, cloud):
    cloud.add_flavor("one")
    kinds = {"cheap": "hdd", "twin": "hdd", "racked": "hdd", "fast": "nvme"}
    for name, kind in kinds.items():
        cloud.host(name, (100,), cost=1 if name == "cheap" else 10, classes=(kind,))
        boot(cloud, "one", name, name)
    cloud.rack("r1", "cheap", "twin", "fast")
    cloud.rack("r2", "racked")
    # Mount points and faults do not make a kind of host.
    (elsewhere,) = drives.location_traits("/mnt/other", None)
    cloud.add_trait(drive_name("twin", 0), elsewhere)
    site.configure(disable_emptied_hosts=True)

    record = site.run()

    assert (record.emptied, record.disabled) == (["fast", "racked", "twin"], ["twin"])


def test_a_server_on_a_lost_drive_stays_and_one_on_a_full_drive_leaves(
    site, cloud, monkeypatch, capsys
):
    run = site.command(monkeypatch, capsys)
    cloud.add_flavor("one")
    cloud.host("a", (10, 10), cost=10, classes=("hdd", "hdd"))
    cloud.host("old", (10,), cost=10)
    cloud.host("b", cost=1)
    hosts = {"x": "a", "y": "a", "z": "old"}
    servers = [boot(cloud, "one", name, host) for name, host in hosts.items()]
    on = {place: server for server in servers for place in cloud.drives(server)}
    close(cloud, "a", 0, drives.Reason.FAILED)
    close(cloud, "a", 1, drives.Reason.FULL)
    close(cloud, "old", 0)

    for words in (["a"], ["a", "--drive", "/srv/drives/0"]):
        (stay,) = json.loads(run("drain", *words, "--format=json", status=1))["stays"]
        assert stay["instance"] == on["a", 0]
        assert "drive /srv/drives/0 (/dev/loop0), which cannot" in stay["reason"]
        assert "`nova-diskanti recover a`" in stay["reason"]
    plan = json.loads(run("consolidate", "--format=json"))
    assert plan["moves"] == []
    assert (
        "recover old"
        in {s["instance"]: s["reason"] for s in plan["stays"]}[on["old", 0]]
    )
    error = run("drain", "a", "--drive", "/srv/drives/9", status=2)
    assert all(word in error for word in ("host 'a'", "/srv/drives/9", "/srv/drives/1"))

    words = "drain --apply a --drive /srv/drives/1/ --format=json"
    (made,) = json.loads(run(*words.split()))["made"]
    assert (made["instance"], made["target"], made["drives"]) == (on["a", 1], "b", [])
    assert site.migrations() == ["completed"]


@pytest.mark.slow
def test_which_servers_a_drain_moves_between_drives(site, cloud, monkeypatch, capsys):
    run = site.command(monkeypatch, capsys)
    cloud.add_flavor("one")
    cloud.host("new", (100, 9), classes=("hdd", "hdd"))
    cloud.host("old", (100, 9))
    body = {"name": "tied", "policy": "affinity"}
    ids = {}
    for host in ("new", "old"):
        tied = {"group": cloud.api.post_server_groups(body)["id"]}
        for name, hints in {
            "free": None,
            "tied": tied,
            "off": None,
            "locked": None,
        }.items():
            ids[boot(cloud, "one", name, host, hints=hints)] = name
    for uuid, name in ids.items():
        if action := {"off": "os-stop", "locked": "lock"}.get(name):
            cloud.act({"id": uuid}, action)

    def plan(host, drive="0"):
        out = json.loads(
            run("drain", host, "--drive", drive, "--format=json", status=1)
        )
        moves = {ids[m["instance"]]: (m["to"], m.get("drives")) for m in out["moves"]}
        return moves, {ids[s["instance"]]: s["reason"] for s in out["stays"]}

    moves, stays = plan("new")
    assert moves == {"free": ("old", None)}
    assert "affinity group tied" in stays["tied"]

    for host in ("new", "old"):
        uuid = cloud.provider(drive_name(host, 1))["uuid"]
        path = f"/resource_providers/{uuid}/inventories"
        body = cloud.placement_get(path)
        body["inventories"][drives.RESOURCE_CLASS] |= {"total": 100, "max_unit": 100}
        cloud.placement_put(path, body)
    cloud.set_service("new", status="disabled")

    moves, stays = plan("new", "/dev/loop0")
    assert moves == dict.fromkeys(("free", "tied", "off"), ("new", ["/srv/drives/1"]))
    assert stays == {"locked": "it is locked"}
    assert "/srv/drives/1" in run("drain", "new", "--drive=0", status=1)

    cloud.set_service("new", status="enabled")
    moves, stays = plan("old")
    assert moves == {"free": ("new", moves["free"][1])}
    assert "older diskanti.Driver" in stays["tied"]
    assert stays["locked"] == "it is locked"


@pytest.mark.slow
def test_a_drive_is_not_called_empty_while_a_resize_could_return_to_it(site, cloud):
    cloud.add_flavor("one")
    cloud.host("a", (100,))
    cloud.host("b")
    server = {"id": boot(cloud, "one", "one", "a")}
    cloud.act(server, "migrate", {"host": "b"})

    (stay,) = site.run(drain=("a", "0")).stays
    assert stay.instance == cloud.api.get_migrations()[0]["uuid"]
    assert "resize is confirmed" in stay.reason

    cloud.act(server, "confirmResize")
    wait_for(lambda: not cloud.claims(stay.instance), "the source's release")
    assert not site.run(drain=("a", "0")).stays

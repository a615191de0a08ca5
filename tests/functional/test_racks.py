"""Anti-affinity across racks and zones."""

import pytest

from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.demo.hypervisor import Hardware

from . import cells, schedulers
from .base import host_of
from .probes import batches
from .schedulers import COPY, FILTER, WHOLE, told
from .test_moves import LIVE, finish, last_move

NO_RACK = "allows 1 member in each rack, and no rack below that limit has a host that"


def add_racks(cloud, **racks):
    """A host's name starts with its rack's. Each costs more than those before."""
    cost = 0
    for rack, count in racks.items():
        hosts = [f"{rack}{index}" for index in range(count)]
        for name in hosts:
            cloud.host(name, drives=(100,), cost=(cost := cost + 1))
        cloud.rack(rack, *hosts)


def add_group(cloud, **rules):
    cloud.add_flavor("plain")
    for across in "rack", "zone":
        cloud.add_flavor(across, specs={"diskanti:anti_affinity": across})
    body = {"name": "ring", "policy": "anti-affinity", "rules": rules}
    return {"group": cloud.api.post_server_groups(body)["id"]}


def racks(servers):
    return "".join(sorted(host_of(server)[0] for server in servers))


@schedulers.each(WHOLE, COPY, FILTER, quick=COPY)
def test_builds(start_cloud, way):
    cloud = schedulers.start(start_cloud, way)
    # More cheap hosts in one rack than a shortlist has.
    add_racks(cloud, a=5 if way == COPY else 2, b=1, c=2)
    hints = add_group(cloud)
    schedulers.refresh(cloud, way)

    pair = cloud.burst([{"flavor": "rack", "hints": hints}] * 2)
    assert racks(pair) == "ab"

    # The members' hosts are no candidates, and this member's flavor has no rule.
    for server in pair:
        cloud.set_service(host_of(server), status="disabled")
    cloud.hypervisors["c0"].fail_builds = True
    assert host_of(cloud.boot("plain", hints=hints)) == "c1"
    assert {line["reading"] for line in batches(cloud)} <= {way}

    fault = cloud.boot("plain", hints=hints)["fault"]["message"]
    assert f"Server group ring {NO_RACK}" in fault
    assert "rack a" not in fault
    assert "It is at its limit in rack a, rack b, rack c." in cloud.log

    cloud.delete(pair[0])
    cloud.set_service(host_of(pair[0]), status="enabled")
    assert racks([cloud.boot("rack", hints=hints)]) == racks(pair[:1])


@schedulers.each(WHOLE, FILTER)
def test_moves(start_cloud, way):
    cloud = schedulers.start(start_cloud, way)
    add_racks(cloud, a=2, b=2, c=1)
    hints = add_group(cloud)
    cloud.boot("rack", hints=hints, host="a0")
    server = cloud.boot("plain", hints=hints, host="b0")

    cloud.act(server, "migrate", {"host": "a1"})
    wait_for(lambda: NO_RACK in told(cloud, server), "the cause", 10)
    cloud.act(server, "os-migrateLive", LIVE)
    assert last_move(cloud, "completed")["dest_compute"] == "b1"

    # Until it is confirmed, a migration holds the racks at both ends.
    assert host_of(cloud.act(server, "migrate", {"host": "c0"})) == "c0"
    assert NO_RACK in cloud.boot("rack", hints=hints)["fault"]["message"]
    finish(cloud, server, "confirmResize")

    cloud.set_service("c0", forced_down=True)
    cloud.act(server, "evacuate", {})
    assert last_move(cloud, "done")["dest_compute"] == "b0"
    # Its allocation on the host that died holds no rack.
    cloud.host("c1", drives=(100,), cost=9)
    cloud.add_aggregate("more", ["c1"], {"diskanti:rack": "C"})
    assert host_of(cloud.boot("rack", hints=hints)) == "c1"


@schedulers.each(COPY, FILTER)
def test_zones_in_cells(start_cloud, way):
    cloud = schedulers.start(start_cloud, way, cells=2)
    for cost, name in enumerate(("e0", "e1", "w0", "n0"), 1):
        cloud.host(name, (100,), cost=cost, cell="cell2" if name == "e0" else "cell1")
    cloud.zone("east", "e0", "e1")
    cloud.zone("west", "w0")
    hints = add_group(cloud, max_server_per_host=2)
    schedulers.refresh(cloud, way)

    cloud.create("zone", hints=hints, min_count=3, max_count=3)
    assert racks(cloud.settle()) == "eew"
    assert {line["reading"] for line in batches(cloud)} <= {way}
    fault = cloud.boot("plain", hints=hints, availability_zone="east")["fault"]
    assert "at its limit in zone east. Only zone east was allowed." in fault["message"]

    with cells.down(cloud, "cell2"):
        for expected in "w0", "n0":
            server = cloud.built(cloud.create("plain", hints=hints))
            assert host_of(server) == expected

    fault = cloud.boot("zone", hints=hints, min_count=2, max_count=2)["fault"]
    # Nova's own filter leaves ours no host for the second.
    cause = "not enough hosts" if way == FILTER else "that fits take only 1 more"
    assert cause in fault["message"]


@pytest.mark.slow
def test_a_member_that_is_building_holds_its_rack(cloud):
    cloud.add_host("a9", Hardware(8, 32768, (100,)), builds=False)
    add_racks(cloud, a=1, b=3, c=1)
    cloud.add_aggregate("more", ["a9"], {"diskanti:rack": "a"})
    hints = add_group(cloud)
    stuck = cloud.create("rack", hints=hints, host="a9")
    wait_for(lambda: cloud.selections, "its host")

    assert host_of(cloud.built(cloud.create("plain", hints=hints))) == "b0"

    # No alternate is in a rack that another member could take meanwhile.
    assert [one.service_host for one in cloud.selections[-1]] == ["b0", "b1", "b2"]
    cloud.api.delete_server(stuck)
    cloud.placement.delete(f"/allocations/{stuck}")


@pytest.mark.slow
def test_two_schedulers_race_for_one_rack(cloud):
    add_racks(cloud, a=2, b=2)
    hints = add_group(cloud)
    one, other = ({"flavor": "rack", "hints": hints, "host": h} for h in ("a0", "a1"))

    servers = schedulers.race(cloud, one, other)

    assert sorted(server["status"] for server in servers) == ["ACTIVE", "ERROR"]
    assert "This claim breaks the policy of server group" in cloud.log

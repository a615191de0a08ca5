"""Stock nova-scheduler with our filter and weigher claims the right drives."""

import collections
import gc
import itertools
import random
import threading

import pytest
from keystoneauth1 import exceptions as keystone
from nova.conf import CONF
from oslo_utils import uuidutils

from nova_diskanti.cloud import drives
from nova_diskanti.collector.scheduling import filter_candidates, request
from nova_diskanti.demo.cloud import STOCK, wait_for
from nova_diskanti.demo.hypervisor import drive_name
from nova_diskanti.model.spread import Disk, Drive
from nova_diskanti.scheduler import request_state

from . import stock
from .base import ROOT, SPREAD, blank, host_of, refused
from .passes import Site
from .probes import CLIENT, intercept
from .test_disks import mapped
from .test_moves import LIVE, OTHER_IMAGE, TWO_EPHEMERALS, finish, last_move, place
from .test_numa_pci import add_pinned_flavor, start_libvirt_cloud  # noqa: F401

OUR_READING = "/allocation_candidates?resources=MEMORY_MB:"


@pytest.fixture
def start_cloud(start_cloud):
    """Filters that a test enables come after ours, the harder order."""

    def start(config=None):
        config = dict(config or {})
        ours, more = stock.documented(), config.get("filter_scheduler", {})
        enabled = ours["enabled_filters"] + more.get("enabled_filters", [])
        config["filter_scheduler"] = ours | more | {"enabled_filters": enabled}
        return start_cloud(scheduler=STOCK, config=config)

    return start


def create_many(cloud, flavor, name, count, **fields):
    cloud.create(flavor, name=name, min_count=count, max_count=count, **fields)
    return [server for server in cloud.settle() if server["name"].startswith(name)]


def count_hosts(servers):
    return collections.Counter(map(host_of, servers))


def test_the_documented_lines_keep_novas_defaults():
    for name, values in stock.documented().items():
        default = CONF._get_opt_info(name, "filter_scheduler")["opt"].default
        assert values[:-1] == default


def test_builds(cloud):
    cloud.host("plain", drives=[], cost=1)
    cloud.host("reserved", drives=[500] * 3, cost=2)
    cloud.host("a", drives=[45, 12, 75, 500], cost=3)
    cloud.host("b", drives=[75, 45, 12], cost=4)
    cloud.add_aggregate("web", ["reserved"], {" Diskanti: Flavors": "WEB ,other"})
    cloud.add_aggregate("typo", ["a", "b"], {"diskanti:cost_per_vcpu": "free"})
    cloud.add_trait(drive_name("a", 3), drives.DRAINING_TRAIT)
    cloud.add_flavor("web")
    loose = {"DISKANTI : Policy ": " Spread"}
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=110, swap_mb=1024, specs=loose)
    split = {"block_device_mapping_v2": [ROOT, blank(70), blank(40)]}

    # A host without drives takes a flavor without a policy. One with drives claims one.
    assert place(cloud, cloud.boot("web")) == ("plain", [])
    assert place(cloud, cloud.boot("web", host="reserved")) == ("reserved", [10])

    # Only the closed drive and the reserved host would hold 110 GB.
    assert refused(cloud.boot("db"))
    assert "with drives for [11, 110] GB" in cloud.log

    # Each disk of the user's split has one drive. The alternate's are claimed too.
    cloud.hypervisors["a"].fail_builds = True
    server = cloud.boot("db", **split)
    first, _ = cloud.selections[-1]
    assert mapped(cloud, first) == {
        "disk": ("a", 1),
        "disk.swap": ("a", 1),
        "disk.eph0": ("a", 2),
        "disk.eph1": ("a", 0),
    }
    assert cloud.drives(server["id"]) == {("b", 0): 70, ("b", 1): 40, ("b", 2): 11}
    cloud.delete(server)

    # A failed build outweighs cost.
    cloud.runtime._run_periodics()
    cloud.hypervisors["a"].fail_builds = False
    cloud.add_flavor("scratch", root_gb=500, ephemeral_gb=40, specs=SPREAD)
    volume = {
        "source_type": "volume",
        "destination_type": "volume",
        "uuid": cloud.runtime.cinder.IMAGE_BACKED_VOL,
        "boot_index": 0,
    }
    server = cloud.boot("scratch", imageRef="", block_device_mapping_v2=[volume])
    assert cloud.drives(server["id"]) == {("b", 0): 40}

    # Nova runs no filter for a forced host.
    assert place(cloud, cloud.boot("web", availability_zone="nova:a")) == ("a", [])

    # A bad flavor and an odd mapping fail alone.
    cloud.api.microversion = "2.85"  # The last that checks no extra spec.
    cloud.add_flavor("bad", specs={"diskanti:policy": "scatter"})
    cloud.api.microversion = "latest"
    crumbs = {"block_device_mapping_v2": [ROOT, *[blank(1)] * 20]}
    bad, odd, sound = cloud.burst(
        [{"flavor": "bad"}, {"flavor": "db", **crumbs}, {"flavor": "db", **split}]
    )
    assert "diskanti:policy='scatter'" in bad["fault"]["message"]
    assert "Invalid disk layout: flavor bad has" in cloud.log
    assert refused(odd)
    assert place(cloud, sound) == ("a", [11, 40, 70])


@pytest.mark.slow
def test_multi_create_races_and_faults(cloud, monkeypatch):
    cloud.host("a", drives=[110] * 2, cost=1)
    cloud.host("b", drives=[110] * 2, cost=2)
    cloud.add_flavor("big", root_gb=60)
    readings, claims, faults = [], [], {}

    def read(send):
        readings.append(1)
        return faults.pop("read", send)()

    def claim(send, body):
        faults.pop("before claim", lambda body: None)(body)
        claims.append((reply := send()).status_code)
        return reply

    def unreachable():
        raise keystone.ConnectFailure("no route")

    intercept(cloud, "get", OUR_READING, read)
    intercept(cloud, "put", "/allocations/", claim)

    faults["read"] = unreachable
    assert (
        "Placement did not list the hosts' drives"
        in cloud.boot("big")["fault"]["message"]
    )
    assert "no route" in cloud.log

    # An error after the first instance's claim must not leave that claim behind.
    with monkeypatch.context() as patch:
        faults["before claim"] = lambda body: patch.setattr(request, "needs", None)
        servers = create_many(cloud, "big", "two", 2)
    assert [(refused(s), cloud.claims(s["id"])) for s in servers] == [(True, {})] * 2
    assert "DiskantiFilter failed" in cloud.log

    # Another scheduler takes the very drive first.
    competitor = f"/allocations/{uuidutils.generate_uuid()}"
    owner = {"project_id": "p", "user_id": "u", "consumer_type": "INSTANCE"}
    faults["before claim"] = lambda body: cloud.placement_put(competitor, body | owner)
    assert place(cloud, cloud.boot("big")) == ("b", [60])
    cloud.placement.delete(competitor)

    # DISK_GB would hold five more, but each drive holds one. No claim is in vain.
    assert [refused(s) for s in create_many(cloud, "big", "four", 4)] == [True] * 4
    del readings[:], claims[:]
    servers = create_many(cloud, "big", "three", 3)
    assert count_hosts(servers) == {"a": 2, "b": 1}
    assert [cloud.sizes(server) for server in servers] == [[60]] * 3
    assert (len(readings), claims) == (1, [204] * 3)

    # Requests that all read Placement before any claims still get a drive each.
    cloud.host("c", drives=[110] * 3)
    together, real = threading.Barrier(3), filter_candidates.summaries
    monkeypatch.setattr(
        filter_candidates, "summaries", lambda *a: (real(*a), together.wait(60))[0]
    )
    servers = cloud.burst([{"flavor": "big"}] * 3)
    assert [place(cloud, server) for server in servers] == [("c", [60])] * 3


def test_moves(cloud):
    cloud.configure({"DEFAULT": {"allow_resize_to_same_host": True}})
    cloud.host("a", drives=[10, 10, 30], cost=1)
    cloud.host("decoy", drives=[500, 500], cost=2)
    cloud.host("b", drives=[60, 60, 60], cost=100)
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=40, specs=TWO_EPHEMERALS)
    cloud.add_flavor("larger", root_gb=20, ephemeral_gb=40, specs=TWO_EPHEMERALS)
    server = cloud.boot("db", block_device_mapping_v2=[ROOT, blank(30), blank(10)])
    on_a, on_b = ("a", [10, 10, 30]), ("b", [10, 10, 30])

    # The host is full, which a rebuild does not mind.
    assert place(cloud, cloud.act(server, "rebuild", {"imageRef": OTHER_IMAGE})) == on_a
    assert len(cloud.selections) == 2

    assert place(cloud, cloud.act(server, "os-migrateLive", LIVE)) == on_b
    last_move(cloud, "completed")
    cloud.assert_sound()

    # The same host holds the old disks and the new.
    resized = cloud.act(server, "resize", {"flavorRef": "larger"})
    assert place(cloud, resized) == ("b", [10, 20, 30])
    assert len(cloud.drives(last_move(cloud, "finished")["uuid"])) == 3
    assert place(cloud, finish(cloud, server, "revertResize")) == on_b

    cloud.configure({"DEFAULT": {"allow_resize_to_same_host": False}})
    cloud.act(server, "migrate", {"host": "a"})
    assert place(cloud, finish(cloud, server, "confirmResize")) == on_a

    cloud.act(server, "shelve")
    wait_for(lambda: not cloud.claims(server["id"]), "the claims to go", timeout=30)
    cloud.settle()
    assert place(cloud, cloud.act(server, "unshelve")) == on_a

    cloud.set_service("a", forced_down=True)
    assert cloud.act(server, "evacuate", {})["OS-EXT-SRV-ATTR:host"] == "b"
    last_move(cloud, "done")
    held = sorted((host, gb) for (host, _), gb in cloud.drives(server["id"]).items())
    assert held == [(host, gb) for host in "ab" for gb in (10, 10, 30)]

    gc.collect()
    assert not request_state._UNDER_WAY, "a request that has ended is forgotten"


def test_a_request_that_has_ended_contests_no_drive(cloud, request):
    cloud.host("a", drives=[75, 45], cost=1)
    cloud.host("b", drives=[75, 45], cost=2)
    cloud.add_flavor("web", root_gb=40)
    cloud.add_flavor("vast", root_gb=76)
    # A quiet scheduler can go long without collecting its reference cycles.
    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)

    for _ in range(2):
        server = cloud.boot("web")
        assert cloud.drives(server["id"]) == {("a", 0): 40}
        cloud.delete(server)
    assert refused(cloud.boot("vast"))
    assert not request_state._UNDER_WAY


@pytest.mark.slow
def test_cost_decides_and_a_pass_gets_its_planned_drives(cloud):
    # Nova's weighers prefer the large and the idle, and vast dwarfs the difference.
    cloud.host("cheap", drives=(101, 60), vcpus=4, cost=1)
    cloud.host("next", drives=(500,), vcpus=16, cost=1.001)
    cloud.host("vast", drives=(900,), vcpus=64, cost=10**6)
    cloud.add_flavor("web", root_gb=1)

    def boot(**fields):
        return host_of(cloud.boot("web", **fields))

    assert boot() == "cheap"

    # On the emptiest drives, the first two of these would leave none for the third.
    site = Site(cloud)
    for size in (50, 60):
        cloud.add_flavor(f"gb{size}", root_gb=size)
    cloud.burst([{"flavor": f"gb{size}", "host": "next"} for size in (50, 50, 60)])
    record = site.run()
    assert (len(record.made), record.plans, record.cost_after) == (3, 1, 1)

    assert [boot(host="vast"), boot()] == ["vast", "vast"], "its cost is paid"
    body = {"name": "apart", "policy": "soft-anti-affinity"}
    hints = {"group": cloud.api.post_server_groups(body)["id"]}
    members = create_many(cloud, "web", "member", 2, hints=hints)
    assert count_hosts(members) == {"next": 1, "vast": 1}
    assert boot() == "next", "the tighter fit"
    cloud.add_trait("next", drives.EMPTYING_TRAIT)
    assert boot() == "vast"


def test_numa_and_pci_filters_prune_candidates_after_ours(start_libvirt_cloud):  # noqa: F811
    cloud = start_libvirt_cloud(pci_in_placement=True)
    add_pinned_flavor(cloud, "card", 1, {"pci_passthrough:alias": "card:1"})
    claims = []
    real = cloud.scheduler.manager.placement_client.claim_resources

    def claim(_client, *args, **kwargs):
        claims.append(real(*args, **kwargs))
        return claims[-1]

    cloud.runtime.stub_out(f"{CLIENT}.claim_resources", claim)

    servers = create_many(cloud, "card", "card", 3)

    assert (count_hosts(servers), claims) == ({"cheap": 2, "dear": 1}, [True] * 3)
    assert [cloud.sizes(server) for server in servers] == [[10, 20]] * 3


def test_contested_drives_never_cost_a_fit():
    rng = random.Random(0)
    for _ in range(2000):
        disks = [
            Disk(
                rng.randrange(1, 6), rng.choice([None, None, "ssd"]), rng.random() < 0.2
            )
            for _ in range(rng.randrange(4))
        ]
        free = {
            uuid: Drive(rng.randrange(7), rng.choice([None, "ssd"]), rng.random() < 0.5)
            for uuid in "abcd"
        }
        contested = collections.Counter({drive: rng.randrange(9) for drive in free})

        chosen = request_state.choose(disks, free, contested)

        ways = [
            list(way)
            for way in itertools.permutations(free, len(disks))
            if all(
                free[uuid].takes(disk) for disk, uuid in zip(disks, way, strict=True)
            )
        ]
        assert chosen in ways if ways else chosen is None

"""The operator's weighers count, in the service and beside our filter and weigher."""

import collections
import threading

import pytest
from nova import context, objects
from oslo_serialization import jsonutils
from oslo_utils import timeutils, uuidutils

from nova_diskanti.cloud import drives
from nova_diskanti.demo import cloud as embedded
from nova_diskanti.scheduler.worker import Worker, WorkerFailed

from . import mixed_hosts, mixed_rules, stock
from .base import host_of, refused
from .passes import Site
from .probes import count as metric

BOTH = pytest.mark.parametrize(
    "scheduler",
    [embedded.DISKANTI, pytest.param(embedded.STOCK, marks=pytest.mark.slow)],
    ids=["service", "filter"],
)


@pytest.fixture
def start(start_cloud):
    def start(scheduler=embedded.DISKANTI, **config):
        options = stock.documented()
        options["enabled_filters"].append("PciPassthroughFilter")
        options["weight_classes"].append(mixed_rules.WEIGHER)
        config |= {"filter_scheduler": options, "pci": mixed_hosts.PCI_CONFIG}
        cloud = start_cloud(scheduler=scheduler, config=config)
        cloud.configure({"DEFAULT": {"allow_resize_to_same_host": False}})
        cloud.add_flavor("web", root_gb=1)
        return cloud

    return start


def offered(cloud, flavor="web", count=1):
    """Ask the scheduler alone, and return each instance's host and alternates."""
    uuids = [uuidutils.generate_uuid() for _ in range(count)]
    admin = context.get_admin_context()
    spec = objects.RequestSpec.from_components(
        admin,
        uuids[0],
        objects.ImageMeta.from_dict({"properties": {"os_distro": "debian"}}),
        objects.Flavor.get_by_name(admin, flavor),
        None,
        None,
        {},
        None,
        None,
        project_id="project",
        user_id="user",
    )
    spec.num_instances = count
    answer = cloud.scheduler.manager.select_destinations(
        admin,
        spec_obj=spec,
        instance_uuids=uuids,
        return_objects=True,
        return_alternates=True,
    )
    for uuid in uuids:
        cloud.placement.delete(f"/allocations/{uuid}")
    return [[selection.service_host for selection in each] for each in answer]


def chosen(cloud):
    return offered(cloud)[0][0]


def set_metadata(cloud, hosts, **metadata):
    """Change the aggregates that give these hosts their costs."""
    body = {
        key: value if value is None else str(value) for key, value in metadata.items()
    }
    for aggregate in cloud.api.api_get("/os-aggregates").body["aggregates"]:
        if aggregate["name"].removeprefix("cost-") in hosts:
            cloud.api.post_aggregate_action(
                aggregate["id"], {"set_metadata": {"metadata": body}}
            )
    known = cloud.scheduler.manager.host_manager.aggs_by_id

    def arrived():
        ours = [a for a in known.values() if a.name.removeprefix("cost-") in hosts]
        return all(a.metadata.get(k) == v for a in ours for k, v in body.items())

    embedded.wait_for(arrived, "the scheduler to hear of the aggregates")


def report(host, **fields):
    """Change what a compute node has reported."""
    (node,) = objects.ComputeNodeList.get_all_by_host(context.get_admin_context(), host)
    for name, value in fields.items():
        setattr(node, name, value)
    node.save()


def count_hosts(servers):
    return collections.Counter(map(host_of, servers))


@BOTH
def test_plain_servers_stay_off_a_gpu_host_while_others_have_room(start, scheduler):
    cloud = start(scheduler)
    mixed_hosts.add_host(cloud, "gpu", cost=1, gpus=2)
    mixed_hosts.add_host(cloud, "a", cost=10, vcpus=2)
    mixed_hosts.add_host(cloud, "b", cost=1000, vcpus=2)
    cloud.add_flavor("cuda", specs=mixed_hosts.ONE_GPU)
    assert offered(cloud) == [["a", "b", "gpu"]]

    requests = [{"flavor": "cuda"}, {"flavor": "web"}]
    in_batches = scheduler == embedded.DISKANTI
    cuda, web = cloud.batch(*requests) if in_batches else cloud.burst(requests)
    assert (host_of(cuda), host_of(web)) == ("gpu", "a")

    for action, body, host in (
        ("os-migrateLive", {"host": None, "block_migration": True}, "b"),
        ("resize", {"flavorRef": cloud.add_flavor("larger", root_gb=2)}, "a"),
    ):
        assert host_of(cloud.act(web, action, body)) == host
    cloud.act(web, "confirmResize")
    cloud.assert_sound()

    firsts = collections.Counter(hosts[0] for hosts in offered(cloud, count=5))
    assert firsts == {"a": 1, "b": 2, "gpu": 2}


@BOTH
def test_multipliers_and_the_ratio_decide_between_weight_and_cost(start, scheduler):
    cloud = start(scheduler)
    hosts = {"cheap": 1, "middle": 10, "dear": 100}
    for name, cost in hosts.items():
        cloud.host(name, cost=cost)
    assert chosen(cloud) == "cheap"
    set_metadata(cloud, ["dear"], rating=2)
    set_metadata(cloud, ["middle"], rating=1)
    assert offered(cloud) == [["dear", "middle", "cheap"]]

    # The whole weight is worth 100 x ratio, and "middle" has half of it.
    for ratio, host in ((2, "dear"), (1.7, "middle"), (0.2, "middle"), (0.17, "cheap")):
        cloud.configure({"diskanti": {"weight_cost_ratio": ratio}})
        assert chosen(cloud) == host, ratio
    cloud.runtime.reset_flags("weight_cost_ratio", group="diskanti")

    for multiplier, host in ((0, "cheap"), (0.005, "middle")):
        set_metadata(cloud, hosts, rating_multiplier=multiplier)
        assert chosen(cloud) == host, multiplier
    set_metadata(cloud, hosts, rating_multiplier=None)
    set_metadata(cloud, ["dear"], rating_multiplier=0.4)
    assert chosen(cloud) == "middle", "an aggregate's multiplier is for its hosts"
    set_metadata(cloud, hosts, rating_multiplier=-1)
    set_metadata(cloud, ["cheap"], rating=3)
    assert offered(cloud) == [["middle", "dear", "cheap"]]

    cloud.add_trait("middle", drives.EMPTYING_TRAIT)
    assert offered(cloud) == [["dear", "cheap", "middle"]]

    for multiplier in ("nan", "inf"):
        set_metadata(cloud, hosts, rating_multiplier=multiplier)
        assert len(offered(cloud)[0]) == 3


def test_each_of_novas_weighers_counts(start):
    cloud = start(metrics={"weight_setting": ["cpu.percent=-1"], "required": False})
    for name, cost in (("a", 1), ("b", 10), ("c", 100)):
        cloud.host(name, cost=cost)

    def flags(**options):
        cloud.configure({"filter_scheduler": options})

    flags(ram_weight_multiplier=1e6, num_instances_weight_multiplier=-1e6)
    assert host_of(cloud.boot("web")) == chosen(cloud) == "a", "cost replaces these"

    report("a", stats={"failed_builds": "1"})
    assert chosen(cloud) == "b"
    set_metadata(cloud, ["a"], build_failure_weight_multiplier=0)
    assert chosen(cloud) == "a"

    report("c", hypervisor_version=2000)
    assert chosen(cloud) == "c"
    flags(hypervisor_version_weight_multiplier=0)

    # Nova's default for I/O operations starts no host, but chooses among those in use.
    report("a", stats={"io_workload": "3"})
    assert chosen(cloud) == "a"
    flags(io_ops_weight_multiplier=-2)
    assert chosen(cloud) == "b"
    flags(io_ops_weight_multiplier=-1)
    cloud.runtime.glance.images[embedded.IMAGE]["properties"]["os_distro"] = "debian"
    cloud.boot("web", host="b")
    for busy, quiet in ("ab", "ba"):
        report(busy, stats={"io_workload": "3"})
        report(quiet, stats={"io_workload": "1"})
        assert [hosts[0] for hosts in offered(cloud, count=2)] == [quiet] * 2

    flags(image_props_weight_multiplier=1)
    assert chosen(cloud) == "b", "it runs the same distribution"
    flags(image_props_weight_multiplier=0)

    now = timeutils.utcnow().isoformat()
    for host, load in (("a", 90), ("b", 50), ("c", 10)):
        metric = {"name": "cpu.percent", "value": load, "timestamp": now, "source": "x"}
        report(host, metrics=jsonutils.dumps([metric]))
    assert offered(cloud) == [["c", "b", "a"]]

    # Soft groups are weights like the others, so the load can outweigh one.
    body = {"name": "apart", "policy": "soft-anti-affinity"}
    hints = {"group": cloud.api.post_server_groups(body)["id"]}
    for multiplier, host in ((1, "c"), (0.4, "c"), (0.6, "b")):
        flags(soft_anti_affinity_weight_multiplier=multiplier)
        assert host_of(cloud.boot("web", hints=hints)) == host


def test_a_batch_of_mixed_requests(start, monkeypatch):
    cloud = start()
    cloud.host("best", vcpus=2, cost=100)
    cloud.host("good", vcpus=4, cost=10)
    cloud.host("worst", vcpus=16, cost=1)
    set_metadata(cloud, ["best"], rating=2)
    set_metadata(cloud, ["good"], rating=1)
    cloud.add_flavor("odd", specs=mixed_rules.UNRATABLE)
    monkeypatch.setattr(mixed_rules.RatingWeigher, "calls", 0)
    group = cloud.api.post_server_groups({"name": "near", "policy": "affinity"})

    odd, *_ = cloud.batch(
        {"flavor": "odd"},
        {
            "flavor": "web",
            "name": "near",
            "hints": {"group": group["id"]},
            "min_count": 3,
            "max_count": 3,
        },
        *[{"flavor": "web"}] * 2,
    )

    assert (odd["status"], cloud.claims(odd["id"])) == ("ERROR", {})
    assert not refused(odd) and "no rating for this flavor" in cloud.log
    placed = [server for server in cloud.settle() if server["id"] != odd["id"]]
    assert count_hosts(placed) == {"good": 3, "best": 2}
    # On a copy, the one that raised is asked again in the reading of every host.
    calls = mixed_rules.RatingWeigher.calls - metric(cloud, "copy_deferred_total")
    assert calls == 3, "once for each kind of request"

    def fail(*args):
        raise WorkerFailed("it crashed")

    for fault in ("deadline", "crash"):
        cloud.configure({"diskanti": {"solve_deadline": 0, "solve_grace": 60}})
        if fault == "crash":
            monkeypatch.setattr(Worker, "solve", fail)
        assert sorted(h[0] for h in offered(cloud, count=2)) == ["good", "worst"]
    # Where weight is worth less than the dearest host, it is set against cost.
    cloud.boot("web", host="worst")
    cloud.configure({"diskanti": {"weight_cost_ratio": 0.01}})
    for rating, host in ((0, "good"), (3, "worst")):
        set_metadata(cloud, ["worst"], rating=rating)
        assert chosen(cloud) == host


@pytest.mark.slow
def test_weights_refuse_no_request_and_a_slow_weigher_holds_up_no_other(
    start, monkeypatch
):
    cloud = start()
    cloud.host("best", vcpus=4, cost=100)
    cloud.host("worst", vcpus=1, cost=1)
    set_metadata(cloud, ["best"], rating=1)
    cloud.add_flavor("wide", vcpus=4)

    # Both prefer the one host that can hold the second.
    servers = cloud.batch({"flavor": "web"}, {"flavor": "wide"})
    assert [host_of(server) for server in servers] == ["worst", "best"]

    cloud.host("next", cost=1)
    cloud.host("last", cost=2)
    cloud.add_flavor("slow")
    release, weigh = threading.Event(), mixed_rules.RatingWeigher.weigh_objects

    def stall(self, hosts, spec):
        if spec.flavor.name == "slow":
            release.wait(120)
        return weigh(self, hosts, spec)

    monkeypatch.setattr(mixed_rules.RatingWeigher, "weigh_objects", stall)
    batching = {"batch_window": 30, "batch_quiet_time": 30, "max_batch_size": 2}
    cloud.configure({"diskanti": batching | {"lookup_wait": 1}})
    slow, web = cloud.create("slow"), cloud.create("web")
    try:
        assert host_of(cloud.built(web)) == "next"
        assert cloud.api.get_server(slow)["status"] == "BUILD"
    finally:
        release.set()
    assert host_of(cloud.built(slow)) == "next"


@pytest.mark.slow
def test_a_pass_keeps_off_a_gpu_host_and_a_drain_uses_it_last(start):
    cloud = start()
    site = Site(cloud)
    mixed_hosts.add_host(cloud, "gpu", cost=1, gpus=2)
    cloud.boot(cloud.add_flavor("cuda", specs=mixed_hosts.ONE_GPU))
    mixed_hosts.add_host(cloud, "plain", cost=100)
    cloud.burst([{"flavor": "db", "name": name} for name in ("one", "two")])

    record = site.run()
    assert record.made == []
    assert "has a lower weight" in {s.host: s.reason for s in record.stays}["plain"]

    mixed_hosts.add_host(cloud, "spare", cost=1000, vcpus=1)
    site.run(drain=("plain", None))
    assert sorted(site.where().values()) == ["gpu", "gpu", "spare"]

    cloud.configure({"diskanti": {"weight_cost_ratio": 0}})
    site.configure(cooldown=0)
    site.run()
    assert set(site.where().values()) == {"gpu"}

"""What is slow, broken or cut short for one request costs the others nothing."""

import contextlib
import threading
from concurrent import futures
from unittest import mock

import pytest
from keystoneauth1 import exceptions as keystone
from nova import context, objects
from nova.scheduler import host_manager
from nova.scheduler.client import report
from nova.tests.unit import fake_requests

from nova_diskanti.demo.cloud import STOCK, wait_for
from nova_diskanti.scheduler import group_recheck, selections, weighing

from . import stock
from .audit_steps import audit
from .base import SPREAD, host_of, refused
from .claims import held

CLIENT = report.SchedulerReportClient


@contextlib.contextmanager
def striking(owner, name, matches, fault):
    """Run ``fault`` before, or in place of, the calls of a method that match."""
    real = getattr(owner, name)

    def call(*args, **kwargs):
        instead = fault() if matches(*args) else None
        return real(*args, **kwargs) if instead is None else instead

    with mock.patch.object(owner, name, call):
        yield


def raising(error):
    def fault():
        raise error

    return fault


def start_batch(cloud, *requests):
    """Return the IDs of servers that go into one batch."""
    options = {"batch_window": 30, "batch_quiet_time": 30}
    cloud.configure({"diskanti": options | {"max_batch_size": len(requests)}})
    with futures.ThreadPoolExecutor(len(requests)) as pool:
        return list(pool.map(lambda request: cloud.create(**request), requests))


@pytest.mark.whole_reading
def test_one_bad_request_costs_only_itself(start_cloud):
    cloud = start_cloud(config={"diskanti": {"lookup_wait": 1, "placement_wait": 0}})
    cloud.host("a", vcpus=32, drives=[500])
    cloud.add_flavor("good")
    cloud.add_flavor("bad", ram_mb=777)
    group = cloud.api.post_server_groups({"name": "g", "policy": "affinity"})["id"]
    bad = {"flavor": "bad", "hints": {"group": group}}
    steps = {
        "query": (CLIENT, "get", lambda _, url: "MEMORY_MB%3A777" in url),
        "filter": (
            host_manager.HostManager,
            "get_filtered_hosts",
            lambda _, hosts, spec: spec.flavor.name == "bad",
        ),
        "weigher": (
            weighing,
            "weigh",
            lambda _, hosts, spec: spec.flavor.name == "bad",
        ),
        "group": (
            group_recheck.GroupRecheck,
            "conflicts",
            lambda _, request: request.group,
        ),
        "answer": (selections.Selections, "of", lambda _, request: request.group),
        "claim": (CLIENT, "post", lambda _, url, body: "_MB': 777" in str(body)),
    }

    for step in ("query", "filter", "weigher", "group"):
        over = threading.Event()
        with striking(*steps[step], lambda over=over: over.wait(120) and None):
            slow, good = start_batch(cloud, bad, {"flavor": "good"})
            try:
                assert host_of(cloud.built(good)) == "a", step
                if step == "query":
                    # Nor do later batches wait for it.
                    (later,) = start_batch(cloud, {"flavor": "good"})
                    assert host_of(cloud.built(later)) == "a"
                assert cloud.api.get_server(slow)["status"] == "BUILD"
            finally:
                over.set()
            assert host_of(cloud.built(slow)) == "a", step

    for step, fault in (
        ("query", raising(keystone.ConnectTimeout())),
        ("group", raising(RuntimeError())),
        ("answer", raising(RuntimeError())),
        ("claim", lambda: fake_requests.FakeResponse(500, content="broken")),
    ):
        with striking(*steps[step], fault):
            failed, good = cloud.batch(bad, {"flavor": "good"})
        assert (failed["status"], host_of(good)) == ("ERROR", "a"), step
        assert held(cloud, failed["id"]) == {}


@pytest.mark.slow
@pytest.mark.whole_reading
def test_a_cell_that_hangs_costs_only_its_own_hosts(start_cloud, monkeypatch):
    cloud = start_cloud(cells=2, config={"diskanti": {"lookup_wait": 1}})
    cloud.host("near", vcpus=8, cost=5)
    cloud.host("far", vcpus=32, cost=1, cell="cell2")
    cloud.add_flavor("small")
    cloud.add_flavor("large", vcpus=16)
    theirs = cloud.boot("small")
    claim = held(cloud, theirs["id"])
    cell2 = cloud.runtime.cell_mappings["cell2"].uuid
    over, stuck = threading.Event(), []

    def hang():
        stuck.append(1)
        over.wait(120)

    def in_cell2(ctx, *args):
        return ctx.cell_uuid == cell2

    with contextlib.ExitStack() as stack:
        stack.callback(over.set)
        for name in ("get_by_pagination", "get_all_by_uuids", "get_all"):
            stack.enter_context(striking(objects.ComputeNodeList, name, in_cell2, hang))

        # Only the first batch waits for it.
        for _ in range(2):
            assert host_of(cloud.boot("small")) == "near"
        assert len(stuck) == 1

        with monkeypatch.context() as patch:
            patch.setattr(context, "CELL_TIMEOUT", 3)
            found = audit(hosts=False, heal=True)
        assert ["cell2" in one.detail for one in found.findings] == [True]
        assert not found.healed and held(cloud, theirs["id"]) == claim

        # What fits only there waits for the cell, as with stock Nova.
        log = len(cloud.log)
        large = cloud.create("large")
        wait_for(lambda: "a separate batch" in cloud.log[log:], "it to wait")
        over.set()
        assert host_of(cloud.built(large)) == "far"


def add_devices(cloud, host, count):
    cloud.placement_put("/resource_classes/CUSTOM_CARD", None)
    for index in range(count):
        body = {
            "name": f"{host}-card{index}",
            "parent_provider_uuid": cloud.provider(host)["uuid"],
        }
        card = cloud.placement.post("/resource_providers", body, version="1.36").body
        cards = {"CUSTOM_CARD": {"total": 1}}
        cloud.placement_put(
            f"/resource_providers/{card['uuid']}/inventories",
            {"resource_provider_generation": 0, "inventories": cards},
        )


def test_an_answer_that_placement_cuts_short_refuses_no_one(cloud):
    cloud.configure_placement({"placement": {"max_allocation_candidates": 100}})
    cloud.host("cards", drives=[30])
    add_devices(cloud, "cards", 8)
    specs = {f"resources{n}:CUSTOM_CARD": "1" for n in range(1, 5)}
    cloud.add_flavor("four", specs=specs | {"group_policy": "none"})

    servers = cloud.batch(*[{"flavor": "four"}] * 3)
    assert sorted(map(refused, servers)) == [False, False, True]

    # One host in each answer. The first ones have no drives for these disks.
    cloud.configure_placement({"placement": {"max_allocation_candidates": 1}})
    for name in "abcd":
        cloud.host(name, drives=[20, 20] if name in "bc" else [100])
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)
    servers = cloud.batch(*[{"flavor": "db"}] * 3)
    assert sorted(host_of(s) for s in servers if not refused(s)) == ["b", "c"]


def test_the_filter_reads_the_drives_that_a_cut_answer_leaves_out(start_cloud):
    cloud = start_cloud(
        scheduler=STOCK, config={"filter_scheduler": stock.documented()}
    )
    cloud.configure_placement({"placement": {"max_allocation_candidates": 2}})
    for name in "abcd":
        cloud.host(name)
    listed = cloud.placement_get("/allocation_candidates?resources=MEMORY_MB:1024")
    for uuid, provider in cloud.providers().items():
        if provider["name"] in "abcd" and uuid not in listed["provider_summaries"]:
            cloud.add_trait(provider["name"], "CUSTOM_RARE")
    cloud.add_flavor("rare", specs={"trait:CUSTOM_RARE": "required"})

    assert cloud.sizes(cloud.boot("rare")) == [10]


def test_a_copy_in_cell0_does_not_speak_for_a_server(cloud):
    """A build that reaches the conductor twice is buried as well as built."""
    cloud.host("a")
    cloud.add_flavor("f")
    server = cloud.boot("f")
    claim = held(cloud, server["id"])
    admin, mappings = context.get_admin_context(), cloud.runtime.cell_mappings
    with context.target_cell(admin, mappings["cell0"]) as cell0:
        flavor = objects.Flavor.get_by_name(admin, "f")
        copy = objects.Instance(
            cell0, uuid=server["id"], vm_state="error", project_id="p", flavor=flavor
        )
        copy.create()

    def in_cell1(ctx, *args):
        return ctx.cell_uuid == mappings["cell1"].uuid

    down = raising(ConnectionError())
    with striking(objects.InstanceList, "get_by_filters", in_cell1, down):
        assert not audit(hosts=False, heal=True).healed
    assert held(cloud, server["id"]) == claim
    copy.destroy()

"""Planning on the copy of the cloud, and keeping that copy."""

import copy
import datetime
import json
import math
import re
import threading
import weakref
from unittest import mock

import pytest
from keystoneauth1 import exceptions as keystone
from nova import objects
from nova.compute.manager import ComputeManager
from nova.scheduler.host_manager import HostManager
from oslo_utils import timeutils

from nova_diskanti.cloud import drives
from nova_diskanti.collector.cloud_copy import generations
from nova_diskanti.collector.scheduling.queries import Queries
from nova_diskanti.demo.cloud import wait_for

from . import cells, copy_cloud
from .base import host_of, refused
from .copy_cloud import change_inventory, change_service, refresh, toggle_trait
from .probes import batches, competing_claim, count, intercept
from .test_weighers import report


@pytest.fixture
def cloud(start_cloud):
    return copy_cloud.start(start_cloud)


def add_hosts(cloud, names, **hardware):
    for cost, name in enumerate(names, 1):
        cloud.host(name, cost=cost, **hardware)


def chosen(cloud):
    """The hosts of the last answer, the alternates too."""
    return [selection.service_host for selection in cloud.selections[-1]]


def overruled(cloud):
    return count(cloud, "copy_checks_total", result="overruled")


@pytest.mark.parametrize("listed_per_call", [0, 50])
def test_a_request_reads_only_its_host_and_the_alternates(
    cloud, monkeypatch, listed_per_call
):
    monkeypatch.setattr(generations, "_LISTED_PER_CALL", listed_per_call)
    add_hosts(cloud, "abcdef")
    refresh(cloud)
    start = len(cloud.log)
    read, real = [], objects.ComputeNodeList.get_all_by_uuids

    def record(context, uuids):
        read.extend(uuids)
        return real(context, uuids)

    with mock.patch.object(objects.ComputeNodeList, "get_all_by_uuids", record):
        server = cloud.boot("f")

    log = cloud.log[start:].partition("Batch:")[0]
    assert chosen(cloud) == ["a", "b", "c"]
    assert cloud.sizes(server) == [10, 10]
    assert batches(cloud)[-1]["reading"] == "copy"
    assert "/allocation_candidates" not in log
    assert sorted(cloud.providers()[uuid]["name"] for uuid in read) == ["a", "b", "c"]

    # Our own claim is in the copy, so it is no reason to ask for the tree.
    assert host_of(cloud.boot("f")) == "a"
    assert "/allocation_candidates" not in cloud.log[start:]


def test_each_change_that_the_copy_has_missed_rules_its_host_out(cloud):
    undo = []
    failed = drives.UNAVAILABLE_TRAIT
    changes = {
        "a": lambda: change_service(cloud, "a", disabled=True),
        "b": lambda: change_service(cloud, "b", forced_down=True),
        "c": lambda: toggle_trait(cloud, "c", "COMPUTE_STATUS_DISABLED"),
        "d": lambda: toggle_trait(cloud, "d_DISKANTI_0", failed),
        "e": lambda: change_inventory(cloud, "e", "VCPU", reserved=8),
        "f": lambda: undo.append(competing_claim(cloud, "f", {"VCPU": 8})),
        "g": lambda: cloud.add_aggregate("x", "g", {"diskanti:flavors": "other"}),
        "h": lambda: toggle_trait(cloud, "h", drives.EMPTYING_TRAIT),
    }
    add_hosts(cloud, "abcdefghi", drives=(100, 100))

    for done, (host, change) in enumerate(changes.items(), 1):
        refresh(cloud)
        change()
        server = cloud.boot("f")
        assert host_of(server) == chr(ord(host) + 1)
        assert overruled(cloud) == done
        cloud.delete(server)

    assert count(cloud, "copy_deferred_total") == 0
    assert count(cloud, "lost_claims_total") == 0
    undo.pop()()


def test_a_host_that_gets_its_first_drives_has_them_claimed(cloud):
    cloud.host("a", drives=())
    cloud.add_flavor("plain", root_gb=1)
    refresh(cloud)
    drive = {
        "name": "a_DISKANTI_0",
        "parent_provider_uuid": cloud.provider("a")["uuid"],
    }
    uuid = cloud.placement.post("/resource_providers", drive, version="1.20").body[
        "uuid"
    ]
    cloud.placement_put(f"/resource_classes/{drives.RESOURCE_CLASS}", None)
    inventories = {drives.RESOURCE_CLASS: {"total": 50}}
    cloud.placement_put(
        f"/resource_providers/{uuid}/inventories",
        {"resource_provider_generation": 0, "inventories": inventories},
    )

    assert cloud.sizes(cloud.boot("plain")) == [1]


def test_a_limit_that_only_the_claim_shows_costs_one_claim(cloud):
    add_hosts(cloud, "ab")
    change_inventory(cloud, "a", "MEMORY_MB", max_unit=512)
    refresh(cloud)

    assert [host_of(cloud.boot("f")) for _ in range(2)] == ["b", "b"]
    assert count(cloud, "lost_claims_total") == 1
    assert count(cloud, "copy_deferred_total") == 0


def test_freed_room_is_used_before_a_refusal_and_after_a_refresh(cloud):
    add_hosts(cloud, "abc", vcpus=1)
    free = {host: competing_claim(cloud, host, {"VCPU": 1}) for host in "abc"}
    refresh(cloud)

    assert refused(cloud.boot("f"))
    free["c"]()  # A forced delete, which changes no generation.
    server = cloud.boot("f")
    assert host_of(server) == "c"
    assert [line["reading"] for line in batches(cloud)] == ["whole", "whole"]

    cloud.delete(server)
    free["a"]()
    refresh(cloud)
    assert host_of(cloud.boot("f")) == "a"
    assert batches(cloud)[-1]["reading"] == "copy"
    free["b"]()


@pytest.mark.parametrize("busy", ["a", "c"], ids=["claimed on", "an alternate"])
def test_a_host_that_is_checked_during_a_refresh_shows_a_forced_delete(cloud, busy):
    add_hosts(cloud, "abc", vcpus=4)
    cloud.add_flavor("rest", vcpus=2 if busy == "a" else 4)
    free = competing_claim(cloud, "a", {"VCPU": 2})
    undo = competing_claim(cloud, "c", {"VCPU": 3 if busy == "c" else 4})
    refresh(cloud)
    free()

    def boot_meanwhile(send):
        reply = send()
        assert host_of(cloud.boot("f")) == busy
        assert "a" in chosen(cloud)
        return reply

    intercept(
        cloud, "get", "/allocation_candidates?resources=MEMORY_MB:1", boot_meanwhile
    )
    refresh(cloud)
    assert count(cloud, "copy_refresh_failures_total") == 0
    if busy == "a":
        assert host_of(cloud.boot("f")) == "a"

    assert host_of(cloud.boot("rest")) == "a"
    assert count(cloud, "copy_deferred_total") == 0
    undo()


def test_a_host_without_a_required_metric_stops_neither_refresh_nor_copy(start_cloud):
    cloud = copy_cloud.start(
        start_cloud,
        metrics={"weight_setting": ["cpu.percent=-1"]},
        filter_scheduler={"enabled_filters": ["MetricsFilter"]},
    )
    add_hosts(cloud, "abc")
    for host, load in (("b", 50), ("c", 10)):
        now = timeutils.utcnow().isoformat()
        metric = {"name": "cpu.percent", "value": load, "timestamp": now, "source": "x"}
        report(host, metrics=json.dumps([metric]))
    refresh(cloud)

    assert host_of(cloud.boot("f")) == "c"
    refresh(cloud)
    assert count(cloud, "copy_deferred_total") == 0
    assert count(cloud, "copy_refresh_failures_total") == 0


def test_a_copy_with_no_host_refuses_nothing(cloud):
    add_hosts(cloud, "a", vcpus=1)
    free = competing_claim(cloud, "a", {"MEMORY_MB": 4096})
    refresh(cloud)
    free()

    assert count(cloud, "copy_hosts") == 0
    assert host_of(cloud.boot("f")) == "a"
    assert "as the copy of the cloud has no host for it" in cloud.log


def test_a_forced_delete_does_not_hide_a_claim_that_overfills_a_drive(cloud):
    add_hosts(cloud, "ab", drives=(100, 100))
    gb, names = drives.RESOURCE_CLASS, ["a_DISKANTI_0", "a_DISKANTI_1"]
    undo = [competing_claim(cloud, "a", {"VCPU": 1})]
    refresh(cloud)
    undo.pop()()

    def race(send, _):
        """As on MySQL, where Placement can grant two claims that do not both fit."""
        if undo:
            return send()
        change_inventory(cloud, names[0], gb, allocation_ratio=2)
        undo.append(competing_claim(cloud, names[0], {gb: 95}))
        undo.append(competing_claim(cloud, "a", {"VCPU": 1}))
        reply = send()
        change_inventory(cloud, names[0], gb, allocation_ratio=1)
        return reply

    intercept(cloud, "post", "/allocations", race)

    assert host_of(cloud.boot("f")) == "b"
    for release in undo:
        release()


def test_a_reading_of_every_host_delays_no_other_request(cloud):
    add_hosts(cloud, "a")
    cloud.add_flavor("huge", vcpus=9)
    refresh(cloud)
    asked, answer = threading.Event(), threading.Event()

    def hold(send):
        asked.set()
        assert answer.wait(60)
        return send()

    cloud.configure({"diskanti": {"lookup_wait": 60}})
    intercept(cloud, "get", "/allocation_candidates", hold)
    huge = cloud.create("huge")
    assert asked.wait(60)
    try:
        assert host_of(cloud.built(cloud.create("f"))) == "a"
    finally:
        answer.set()
    assert refused(cloud.built(huge))


@pytest.mark.slow
def test_a_slow_or_failing_filter_or_check_costs_only_its_own_request(cloud):
    add_hosts(cloud, "ab")
    cloud.add_flavor("bad", ram_mb=777)
    refresh(cloud)
    real, over = HostManager.get_filtered_hosts, threading.Event()
    faults = [lambda: over.wait(60)]

    def filtered(manager, hosts, spec):
        if spec.flavor.name == "bad":
            faults[-1]()
        return real(manager, hosts, spec)

    with mock.patch.object(HostManager, "get_filtered_hosts", filtered):
        cloud.configure({"diskanti": {"lookup_wait": 1}})
        try:
            slow = cloud.create("bad")
            assert host_of(cloud.built(cloud.create("f"))) == "a"
        finally:
            over.set()
        assert host_of(cloud.built(slow)) == "a"
        cloud.configure({"diskanti": {"lookup_wait": 60}})

        faults.append(lambda: 1 / 0)
        bad, good = cloud.batch({"flavor": "bad"}, {"flavor": "f"})
        assert (bad["status"], host_of(good)) == ("ERROR", "a")

    def fail(send):
        if "Placement is not answering, so the batch waits" not in cloud.log:
            raise keystone.ConnectFailure()
        return send()

    intercept(cloud, "get", "/resource_", fail)
    assert host_of(cloud.boot("f")) == "a"
    assert batches(cloud)[-1]["solves"] == "2"
    assert batches(cloud)[-1]["reading"] == "copy"


def test_an_old_copy_does_not_take_its_hosts_for_down(cloud):
    add_hosts(cloud, "a")
    refresh(cloud)
    later = timeutils.utcnow() + datetime.timedelta(days=30)
    change_service(cloud, "a", last_seen_up=later)

    with mock.patch.object(timeutils, "utcnow", lambda with_timezone=False: later):
        assert host_of(cloud.boot("f")) == "a"

    assert batches(cloud)[-1]["reading"] == "copy"


def test_a_failed_refresh_is_logged_and_counted_and_requests_succeed(start_cloud):
    cloud = copy_cloud.start(start_cloud, cells=2)
    cloud.host("a", cost=1)
    cloud.host("b", cost=2, cell="cell2", vcpus=1)
    assert math.isnan(count(cloud, "copy_age_seconds"))
    refresh(cloud)
    assert count(cloud, "copy_hosts") == 2
    assert count(cloud, "copy_refresh_duration_seconds_count") == 1

    with cells.down(cloud, "cell1"):
        refresh(cloud)
    assert re.search(r"leaves out cell \S+cell1", cloud.log)
    assert (
        count(cloud, "copy_hosts") == count(cloud, "copy_refresh_failures_total") == 1
    )

    def fail(send):
        raise keystone.ConnectFailure("connection refused")

    age = count(cloud, "copy_age_seconds")
    intercept(cloud, "get", "/allocation_candidates?resources=MEMORY_MB:1", fail)
    refresh(cloud)
    assert re.search("Cannot refresh the copy.*connection refused", cloud.log)
    assert count(cloud, "copy_refresh_failures_total") == 2
    assert count(cloud, "copy_age_seconds") > age
    assert [host_of(cloud.boot("f")) for _ in range(2)] == ["b", "a"]


def test_a_growing_cloud_gets_a_copy_and_is_served_until_that_is_whole(start_cloud):
    options = {
        "copy_min_hosts": 2,
        "copy_refresh_interval": 0.1,
        "copy_refresh_load": 0.5,
    }
    cloud = start_cloud(config={"diskanti": options})
    wait_for(lambda: "too small for a copy" in cloud.log, "the first look")
    add_hosts(cloud, "ab")
    cloud.add_flavor("f")
    asked, answer = threading.Event(), threading.Event()

    def hold(send):
        asked.set()
        assert answer.wait(60)
        return send()

    intercept(cloud, "get", "/allocation_candidates?resources=MEMORY_MB:1", hold)
    assert "resources=MEMORY_MB:1" not in cloud.log
    try:
        assert host_of(cloud.boot("f")) == "a"
        assert asked.wait(60)
        assert host_of(cloud.boot("f")) == "a"
    finally:
        answer.set()
    assert [line["reading"] for line in batches(cloud)] == ["whole", "whole"]

    cloud.host("c")
    wait_for(lambda: count(cloud, "copy_hosts") == 3, "a later refresh")
    assert host_of(cloud.boot("f")) == "a"
    assert batches(cloud)[-1]["reading"] == "copy"


def test_a_refresh_owes_rest_in_proportion_to_its_work(cloud):
    add_hosts(cloud, "a")
    cloud.configure({"diskanti": {"copy_refresh_load": 0.2}})

    owed = refresh(cloud)

    worked = count(cloud, "copy_refresh_duration_seconds_sum")
    assert owed == pytest.approx(4 * worked)


def test_a_refresh_frees_the_older_copy(cloud):
    add_hosts(cloud, "ab")
    refresh(cloud)
    cloud.boot("f")
    older = weakref.ref(cloud.scheduler.manager.refresher.table)

    refresh(cloud)

    # At once: a large process runs the garbage collector seldom.
    assert older() is None


def test_shared_storage_keeps_no_copy(cloud):
    add_hosts(cloud, "a")
    refresh(cloud)
    body = {"name": "nfs"}
    uuid = cloud.placement.post("/resource_providers", body, version="1.20").body[
        "uuid"
    ]
    cloud.placement_put(
        f"/resource_providers/{uuid}/inventories",
        {"resource_provider_generation": 0, "inventories": {"DISK_GB": {"total": 99}}},
    )
    toggle_trait(cloud, "nfs", "MISC_SHARES_VIA_AGGREGATE")

    refresh(cloud)

    assert "as it shares DISK_GB" in cloud.log
    assert host_of(cloud.boot("f")) == "a"
    assert batches(cloud)[-1]["reading"] == "whole"


def test_a_filter_that_reads_the_project_runs_for_each_project(start_cloud):
    filters = ["ComputeFilter", "AggregateMultiTenancyIsolation"]
    cloud = copy_cloud.start(start_cloud, filter_scheduler={"enabled_filters": filters})
    add_hosts(cloud, "ab")
    cloud.add_aggregate("own", "a", {"filter_tenant_id": "other"})
    refresh(cloud)

    other = copy.copy(cloud)
    other.api = copy.copy(cloud.api)
    other.api.project_id = "other"
    limits = {"batch_window": 30, "batch_quiet_time": 30, "max_batch_size": 2}
    cloud.configure({"diskanti": limits})

    servers = cloud.create("f"), other.create("f")

    assert host_of(cloud.built(servers[0])) == "b"
    assert host_of(other.built(servers[1])) in "ab"
    assert batches(cloud)[-1]["requests"] == "2"
    other.delete({"id": servers[1]})


@pytest.mark.parametrize("building", ["not begun", "ended"])
def test_a_deferred_request_counts_its_batch_once(start_cloud, building):
    options = {"enabled_filters": ["NumInstancesFilter"], "max_instances_per_host": 2}
    cloud = copy_cloud.start(start_cloud, filter_scheduler=options)
    cloud.host("a", drives=[100, 100])
    cloud.add_flavor("big", vcpus=2, specs={"trait:CUSTOM_NEW": "required"})
    refresh(cloud)
    # The copy lacks the trait, so the request for it is deferred.
    toggle_trait(cloud, "a", "CUSTOM_NEW")
    ask, build = Queries.ask, ComputeManager._do_build_and_run_instance
    built = threading.Event()
    # With one server on the host the second fits, and with two it does not.
    first = 2 if building == "not begun" else 1

    def ask_late(queries, placement, requests):
        if building == "ended":
            wait_for(built.is_set, "the build")
        return ask(queries, placement, requests)

    def build_late(*args, **kwargs):
        if building == "not begun":
            wait_for(lambda: len(batches(cloud)) > 1, "the deferred batch")
        result = build(*args, **kwargs)
        built.set()
        return result

    with (
        mock.patch.object(Queries, "ask", ask_late),
        mock.patch.object(ComputeManager, "_do_build_and_run_instance", build_late),
    ):
        *_, last = cloud.batch(*[{"flavor": "f"}] * first, {"flavor": "big"})

    assert count(cloud, "copy_deferred_total") == 1
    assert bool(refused(last)) == (building == "not begun")

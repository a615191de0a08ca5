"""How requests become batches, and what decides where a batch goes."""

from collections import Counter

import pytest

from . import base
from .probes import batches, intercept


@pytest.mark.slow
def test_a_mixed_batch_is_cheaper_than_its_requests_one_by_one(cloud):
    cloud.host("small-1", vcpus=4, cost=6)
    cloud.host("small-2", vcpus=4, cost=6)
    cloud.host("large", vcpus=8, cost=10)
    cloud.add_flavor("one", vcpus=1)
    cloud.add_flavor("three", vcpus=3)

    servers = cloud.batch(*[{"flavor": "one"}, {"flavor": "three"}] * 2)

    assert {base.host_of(server) for server in servers} == {"large"}
    (line,) = batches(cloud)
    assert float(line.pop("time")[:-1]) >= float(line.pop("solve_time")[:-1]) > 0
    del line["reading"]
    assert line == {
        "requests": "4",
        "size": "4",
        "placed": "4",
        "new_hosts": "1",
        "cost": "10",
        "gap": "0.00%",
        "solves": "1",
        "conflicts": "0",
        "driver": "comb",
        "overruled": "0",
        "lost_claims": "0",
    }

    assert base.host_of(cloud.boot("one")).startswith("small")
    assert base.host_of(cloud.boot("one")).startswith("small")
    assert [line["cost"] for line in batches(cloud)] == ["10", "6", "0"]


@pytest.mark.slow
def test_window_quiet_time_and_size_cap_each_close_a_batch(cloud):
    cloud.host("a", vcpus=16)
    cloud.add_flavor("f")
    never = 3600

    cloud.configure({"diskanti": {"batch_window": never}})
    cloud.boot("f")
    cloud.configure({"diskanti": {"batch_window": 0.1, "batch_quiet_time": never}})
    cloud.boot("f")
    cloud.configure({"diskanti": {"batch_window": never, "max_batch_size": 2}})
    cloud.burst([{"flavor": "f"}] * 4)
    cloud.boot("f", min_count=3, max_count=3)

    assert [line["placed"] for line in batches(cloud)] == ["1", "1", "2", "2", "3"]


@pytest.mark.whole_reading
def test_a_batch_shares_its_reads_and_its_claim(cloud):
    cloud.host("a")
    cloud.add_flavor("one", vcpus=1)
    cloud.add_flavor("two", vcpus=2)

    calls = []

    def record(send, *body):
        calls.append(len(body[0]) if body else "ask")
        return send()

    intercept(cloud, "get", "/allocation_candidates", record)
    intercept(cloud, "post", "/allocations", record)
    cloud.batch(*[{"flavor": "one"}, {"flavor": "two"}] * 2)

    assert calls == ["ask", "ask", 4]


@pytest.mark.slow
def test_default_cost_suits_the_host_to_the_batch(cloud):
    for name, vcpus in ("small-1", 4), ("small-2", 4), ("large", 8), ("huge", 64):
        cloud.host(name, vcpus=vcpus)
    cloud.add_flavor("f", vcpus=4)

    pair = cloud.batch({"flavor": "f"}, {"flavor": "f"})

    assert [base.host_of(server) for server in pair] == ["large", "large"]
    assert base.host_of(cloud.boot("f")).startswith("small")


@pytest.mark.slow
def test_aggregates_set_cost_and_flavors_and_a_bad_value_harms_nothing(cloud):
    for name in "cheap", "dear", "typo":
        cloud.host(name)
    cloud.add_aggregate(
        "cheap", ["cheap"], {"Diskanti:Cost": " 1 ", "diskanti:flavors": "x, WEB"}
    )
    cloud.add_aggregate("dear", ["dear"], {"diskanti:cost": "5"})
    cloud.add_aggregate("typo", ["typo"], {"diskanti:cost": "free"})
    cloud.add_flavor("web")
    cloud.add_flavor("db")

    assert base.host_of(cloud.boot("web")) == "cheap"
    assert base.host_of(cloud.boot("db")) == "dear"
    assert "Ignoring diskanti:cost='free' on aggregate typo" in cloud.log


@pytest.mark.slow
def test_cost_per_vcpu_counts(cloud):
    cloud.host("metered", cost=1)
    cloud.host("flat", cost=10)
    cloud.add_aggregate("meter", ["metered"], {"diskanti:cost_per_vcpu": "2"})
    cloud.add_flavor("six", vcpus=6)
    cloud.add_flavor("four", vcpus=4)

    assert base.host_of(cloud.boot("six")) == "flat"
    assert base.host_of(cloud.boot("four")) == "metered"
    assert [line["cost"] for line in batches(cloud)] == ["10", "9"]


def test_hosts_past_max_placement_results_are_used(start_cloud):
    cloud = start_cloud(config={"scheduler": {"max_placement_results": 1}})
    for name in "abc":
        cloud.host(name, vcpus=1)
    cloud.add_flavor("f")

    cloud.boot("f", min_count=3, max_count=3)

    assert sorted(map(base.host_of, cloud.settle())) == ["a", "b", "c"]


def test_a_filter_that_counts_instances_is_replayed(start_cloud):
    filters = {"enabled_filters": ["NumInstancesFilter"], "max_instances_per_host": 2}
    cloud = start_cloud(config={"filter_scheduler": filters})
    for name, cost in ("a", 1), ("b", 2), ("c", 3):
        cloud.host(name, cost=cost)
    cloud.add_flavor("f")

    too_many, _ = cloud.batch(
        {"flavor": "f", "min_count": 7, "max_count": 7},
        {"flavor": "f", "min_count": 3, "max_count": 3},
    )

    assert base.refused(too_many)
    running = [server for server in cloud.settle() if not base.refused(server)]
    assert len(running) == 3
    assert max(Counter(map(base.host_of, running)).values()) <= 2


def test_a_member_still_on_its_way_counts_in_the_next_batch(start_cloud):
    cloud = start_cloud(
        config={
            "diskanti": {"max_batch_size": 1},
            "workarounds": {"disable_group_policy_check_upcall": True},
        }
    )
    for name, cost in ("a", 1), ("b", 2), ("c", 3):
        cloud.host(name, cost=cost)
    cloud.add_flavor("f")
    group = cloud.api.post_server_groups({"name": "g", "policy": "anti-affinity"})
    member = {"flavor": "f", "hints": {"group": group["id"]}}

    servers = cloud.burst([member] * 3)

    assert sorted(map(base.host_of, servers)) == ["a", "b", "c"]
    cloud.delete(servers[0])
    assert base.host_of(cloud.boot(**member)) == base.host_of(servers[0])


@pytest.mark.slow
def test_a_soft_group_gives_way_to_a_request_it_would_crowd_out(cloud):
    cloud.host("a", vcpus=4)
    cloud.host("b", vcpus=4)
    cloud.add_flavor("one", vcpus=1)
    cloud.add_flavor("whole", vcpus=4)
    group = cloud.api.post_server_groups({"name": "g", "policy": "soft-anti-affinity"})
    member = {"flavor": "one", "hints": {"group": group["id"]}}
    first = cloud.boot(**member)

    *others, whole = cloud.batch(member, member, {"flavor": "whole"})

    assert {base.host_of(server) for server in others} == {base.host_of(first)}
    assert base.host_of(whole) != base.host_of(first)


@pytest.mark.slow
def test_a_shared_provider_is_not_booked_twice(cloud):
    for name in "abc":
        cloud.host(name, vcpus=1)
    aggregate = cloud.add_aggregate("pool", "abc", {"kind": "pool"})
    cloud.placement.post("/resource_providers", {"name": "pool"})
    path = f"/resource_providers/{cloud.provider('pool')['uuid']}"
    for part, value in (
        ("inventories", {"IPV4_ADDRESS": {"total": 2}}),
        ("aggregates", [aggregate["uuid"]]),
        ("traits", ["MISC_SHARES_VIA_AGGREGATE"]),
    ):
        body = cloud.placement_get(f"{path}/{part}")
        cloud.placement_put(f"{path}/{part}", {**body, part: value})
    cloud.add_flavor("f", specs={"resources:IPV4_ADDRESS": "1"})

    servers = cloud.batch(*[{"flavor": "f"}] * 3)

    assert sorted(server["status"] for server in servers) == ["ACTIVE"] * 2 + ["ERROR"]
    assert batches(cloud)[0]["conflicts"] == "0"
    for server in servers:
        cloud.delete(server)

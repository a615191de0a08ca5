"""Server groups hold within a request, across a batch and across batches."""

import collections

import pytest

from .base import host_of, refused


@pytest.fixture
def cloud(start_cloud):
    # Nova's late check on the host would mend a bad choice, and so hide it.
    cloud = start_cloud(
        config={"workarounds": {"disable_group_policy_check_upcall": True}}
    )
    cloud.host("a", vcpus=4, cost=1)
    cloud.host("b", vcpus=4, cost=10)
    cloud.host("c", vcpus=8, cost=100)
    cloud.add_flavor("one", vcpus=1)
    cloud.add_flavor("three", vcpus=3)
    return cloud


def members(cloud, policy, **rules):
    """Create a group, and return a function that makes a request for a member."""
    body = {"name": policy, "policy": policy, **({"rules": rules} if rules else {})}
    hints = {"group": cloud.api.post_server_groups(body)["id"]}

    def request(flavor, count=1):
        counts = {"min_count": count, "max_count": count}
        return {"flavor": flavor, "hints": hints, **counts}

    return request


def layout(cloud):
    return collections.Counter(host_of(s) for s in cloud.settle() if not refused(s))


def test_anti_affinity(cloud):
    member = members(cloud, "anti-affinity")

    cloud.batch(member("one", 2), member("three"))
    assert layout(cloud) == {"a": 1, "b": 1, "c": 1}
    assert refused(cloud.boot(**member("one")))


@pytest.mark.slow
def test_anti_affinity_with_several_per_host(cloud):
    member = members(cloud, "anti-affinity", max_server_per_host=2)
    assert host_of(cloud.boot(**member("one"))) == "a"

    servers = cloud.batch(*[member("one")] * 6)

    assert layout(cloud) == {"a": 2, "b": 2, "c": 2}
    assert sum(map(refused, servers)) == 1


def test_affinity(cloud):
    member = members(cloud, "affinity")

    # Apart they would fit the two cheap hosts.
    cloud.batch(member("one", 2), member("three"))
    assert layout(cloud) == {"c": 3}

    assert host_of(cloud.boot(**member("three"))) == "c"
    assert refused(cloud.boot(**member("one")))


@pytest.mark.slow
def test_soft_anti_affinity_spreads_until_hosts_run_out(cloud):
    member = members(cloud, "soft-anti-affinity")

    cloud.batch(member("one", 2), member("three"))
    assert layout(cloud) == {"a": 1, "b": 1, "c": 1}

    cloud.batch(member("one"), member("one", 2))
    assert layout(cloud) == {"a": 2, "b": 2, "c": 2}


@pytest.mark.slow
def test_soft_affinity_gathers_until_the_host_is_full(cloud):
    member = members(cloud, "soft-affinity")

    cloud.batch(member("one", 2), member("three"))
    assert layout(cloud) == {"c": 3}

    # Host "a" is in use and has room, so cost alone would not choose.
    assert host_of(cloud.boot("one", host="a")) == "a"
    assert host_of(cloud.boot(**member("three"))) == "c"
    assert host_of(cloud.boot(**member("one"))) == "a"


def test_a_move_keeps_anti_affinity(cloud):
    member = members(cloud, "anti-affinity")
    first, second = cloud.batch(member("one"), member("one"))
    assert {host_of(first), host_of(second)} == {"a", "b"}

    moved = cloud.act(first, "os-migrateLive", {"host": None, "block_migration": True})

    assert host_of(moved) == "c"


def test_alternates_keep_anti_affinity(cloud):
    member = members(cloud, "anti-affinity")
    cloud.hypervisors["a"].fail_builds = True

    cloud.batch(member("one"), member("one"))

    assert layout(cloud) == {"b": 1, "c": 1}

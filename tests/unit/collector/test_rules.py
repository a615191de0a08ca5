"""The rules that every reader of a cloud shares."""

from collections import Counter

import pytest

from nova_diskanti.cloud import candidates, disks
from nova_diskanti.collector import eligibility, problem
from nova_diskanti.collector.eligibility import Refusal
from nova_diskanti.collector.records import (
    Aggregate,
    Cloud,
    Node,
    NovaFlavor,
    Resources,
    Server,
    Tree,
    by_name,
)

FLAVOR = NovaFlavor("db", 4, 1024, 10, 0, 0, flavorid="7")


def only(flavors):
    return [Aggregate("u", "few", {"diskanti:flavors": flavors}, ["h"])]


@pytest.mark.parametrize(
    ("fields", "has_drives", "expected"),
    [
        ({"vcpus_total": 4, "total_usable_ram_mb": 1024}, True, None),
        ({"vcpus_total": 3}, True, Refusal.TOO_LARGE),
        ({"total_usable_ram_mb": 1023}, True, Refusal.TOO_LARGE),
        ({"vcpus_total": 0}, True, None),
        ({}, False, Refusal.NO_DRIVES),
        ({"aggregates": only("web")}, True, Refusal.NOT_LISTED),
        ({"aggregates": only("web, 7")}, True, None),
        # A forced request passes over the list, so the drives must come first.
        ({"aggregates": only("web")}, False, Refusal.NO_DRIVES),
    ],
)
def test_whether_a_host_takes_a_flavor(fields, has_drives, expected):
    found = eligibility.refusal(
        Node("n", "h", "n", **fields),
        FLAVOR,
        needs_drives=True,
        has_drives=has_drives,
        amounts={"VCPU": 4, "MEMORY_MB": 1024},
    )
    assert found is expected


def test_the_fallback_to_vcpu_is_only_for_hosts_without_pcpu():
    reported = {"old": {"VCPU": {}}, "new": {"VCPU": {}, "PCPU": {}}}
    summaries = {
        n: {"root_provider_uuid": n, "resources": reported[n]} for n in reported
    }
    answer = candidates.Answer([{"allocations": {n: {}}} for n in reported], summaries)

    assert candidates.by_node([(0, answer)]).keys() == {"old", "new"}
    assert candidates.by_node([(1, answer)]).keys() == {"old"}


def test_a_bare_metal_server_stays():
    def movable(hypervisor):
        tree = Tree(allocations={"s": Resources(Counter(VCPU=4))})
        node = Node("n", "h", "n", hypervisor_type=hypervisor, tree=tree)
        server = Server("s", "active", node="n", layout=disks.layout(FLAVOR))
        read = problem.of_cloud(Cloud({"h": node}, [server], [], []), cold=False)
        return read.instances[0].movable

    assert (movable("QEMU"), movable("ironic")) == (True, False)


def test_a_node_goes_by_its_host_unless_that_is_ambiguous():
    places = {"1": "a a.site", "2": "b x", "3": "b y", "4": "c x", "5": "c z"}
    named = by_name([Node(uuid, *place.split()) for uuid, place in places.items()])
    assert {name: node.uuid for name, node in named.items()} == {
        "a": "1",
        "2": "2",
        "y": "3",
        "4": "4",
        "z": "5",
    }

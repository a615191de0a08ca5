"""A refusal says what is short, and sinks no other request."""

import pytest

from nova_diskanti import engine
from nova_diskanti.model import Across, Flavor, Group, Host, Policy, Problem, Request

FLAVORS = [
    Flavor("small", 1, 1, (10,)),
    Flavor("cores", 9, 1),
    Flavor("memory", 1, 65),
    Flavor("wide", 1, 1, (800,) * 4),
    Flavor("gpu", 1, 1, resources={"VGPU": 1}),
    Flavor("banned", 1, 1),
]
TAKEN = frozenset(flavor.name for flavor in FLAVORS) - {"banned"}
HOSTS = {name: Host(name, 8, 64, (900, 900, 900, 700), flavors=TAKEN) for name in "ab"}
GROUPS = {policy: Group(policy, policy) for policy in Policy}


def solve(*requests, driver="comb"):
    flavors = {flavor.name: flavor for flavor in FLAVORS}
    problem = Problem(flavors, HOSTS, GROUPS, requests=requests)
    return engine.solve(problem, engine.Stop(30), driver=driver)


@pytest.mark.parametrize("driver", ["comb", "f1", "f2", "greedy"])
@pytest.mark.parametrize(
    ("refused", "reason"),
    [
        (Request("wide"), "needs 4 drives with 800 GB free; the best host has 3"),
        (Request("cores"), "needs 9 vCPUs free; the best host has 8"),
        (Request("memory"), "needs 65 MB of RAM free; the best host has 64"),
        (Request("gpu"), "needs 1 VGPU free; the best host has 0"),
        (Request("banned"), "no enabled host takes flavor banned"),
        (Request("small", 17), "at most 16, limited by vCPUs"),
        (Request("small", 9, "affinity"), "9 instances on one host"),
        (Request("small", 3, "anti-affinity"), "at most 2, limited by anti-affinity"),
    ],
)
def test_reason(driver, refused, reason):
    plan = solve(refused, Request("small"), driver=driver)
    [entry] = plan.unplaced
    assert entry.request == 0
    assert reason in entry.reason
    assert [placement.request for placement in plan.placements] == [1]


def test_a_request_crowded_out_is_told_of_the_others():
    [entry] = solve(*(Request("small", count) for count in (10, 7, 6))).unplaced
    assert entry.request == 1
    assert "vCPUs" in entry.reason


def test_a_refusal_on_one_host_spares_an_equal_request_for_another():
    a, b = frozenset("a"), frozenset("b")
    requests = [Request("small", 5, hosts=hosts) for hosts in (a, a, b)]
    assert [entry.request for entry in solve(*requests).unplaced] == [1]


def test_an_affinity_group_on_a_host_outside_the_problem_takes_no_member():
    groups = {"g": Group("g", Policy.AFFINITY, occupants={"elsewhere": 1})}
    requests = (Request("small", group="g"),)
    problem = Problem({f.name: f for f in FLAVORS}, HOSTS, groups, requests=requests)
    [entry] = engine.solve(problem, engine.Stop()).unplaced
    assert "affinity group g rules out every host" in entry.reason


TIERED = {
    "plain": Flavor("plain", 2, 1, (10,)),
    "fast": Flavor("fast", 1, 1, (10, 400), classes=(None, "nvme")),
    "tape": Flavor("tape", 1, 1, (10,), classes=("tape",)),
    "alone": Flavor("alone", 1, 1, (10,), dedicated=frozenset({0})),
}


def tiered_reason(*requests):
    """Return why the last request is refused. Rack r3 has no vCPUs."""
    places = ["r1 east", "r1 east", "r2 west", "r3 west"]
    hosts = {}
    for number, (rack, zone) in enumerate(map(str.split, places)):
        name, vcpus = f"h{number}", 8 * (rack != "r3")
        hosts[name] = Host(
            name, vcpus, 64, (900, 900), classes=("hdd", "nvme"), rack=rack, zone=zone
        )
    groups = {by: Group(by, Policy.ANTI_AFFINITY, across=by) for by in Across}
    problem = Problem(TIERED, hosts, groups, requests=requests)
    [entry] = engine.solve(problem, engine.Stop(30)).unplaced
    assert entry.request == len(requests) - 1
    return entry.reason


@pytest.mark.parametrize(
    ("requests", "reason"),
    [
        (
            [Request("tape")],
            "1 drive of class tape with 10 GB free; the best host has 0",
        ),
        ([Request("fast", 7)], "at most 6, limited by drives of class nvme"),
        ([Request("fast", 6), Request("fast")], "1 drive of class nvme with 400 GB"),
        ([Request("alone", 7)], "at most 6, limited by empty drives for dedicated use"),
        ([Request("alone", 6), Request("alone")], "1 empty drive for dedicated use"),
        ([Request("alone", 6), Request("plain")], "10 GB free and no dedicated disk"),
        ([Request("plain", 3, "rack")], "no host has capacity in rack r3"),
        (
            [Request("plain", 2, "rack"), Request("plain", 1, "rack")],
            "its limit of 1 in rack r1 and rack r2, which leaves rack r3",
        ),
        ([Request("plain", 3, "zone")], "group zone across zones"),
        (
            [Request("plain", 2, "zone"), Request("plain", 1, "zone")],
            "its limit of 1 in zone east and zone west",
        ),
        ([Request("plain", 5, zone="west")], "in zone west, needs capacity for 5"),
        ([Request("plain", zone="north")], "no host is in zone north"),
    ],
)
def test_a_reason_names_the_class_drive_rack_or_zone(requests, reason):
    assert reason in tiered_reason(*requests)

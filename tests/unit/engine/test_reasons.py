"""A refusal says what is short, and sinks no other request."""

import pytest

from nova_diskanti import engine
from nova_diskanti.model import Flavor, Group, Host, Policy, Problem, Request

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

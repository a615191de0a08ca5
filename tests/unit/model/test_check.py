"""The check must catch every way in which a plan can be wrong."""

from dataclasses import replace

import pytest

from nova_diskanti.exception import InvalidPlan, InvalidProblem
from nova_diskanti.model import (
    Consolidation,
    Flavor,
    Group,
    Host,
    Instance,
    Ledger,
    Move,
    Placement,
    Plan,
    Policy,
    Problem,
    Request,
    Status,
    Unplaced,
    check,
    check_moves,
)

HOST = Host("a", 4, 4, (20, 40), {"VGPU": 2}, cost=10, cost_per_vcpu=0.5)
OLD = Instance("old", "db", "a", (0, 1), "g")
REQUEST = Request("db", group="g")
PROBLEM = Problem(
    {"db": Flavor("db", 2, 2, (10, 20), {"VGPU": 1})},
    {"a": HOST, "b": replace(HOST, name="b")},
    {"g": Group("g", Policy.ANTI_AFFINITY, 2)},
    (OLD,),
    (REQUEST,),
)
NEW = Placement("new", 0, "a", (0, 1))
PLAN = Plan(Status.OPTIMAL, 12, 12, (NEW,))


def host(**changes):
    return {"hosts": {**PROBLEM.hosts, "a": replace(HOST, **changes)}}


def placement(**changes):
    return {"placements": (replace(NEW, **changes),)}


def test_a_plan_that_fills_a_host_exactly_is_valid():
    assert check(PROBLEM, PLAN) is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (host(vcpus=3), "out of vcpus"),
        (host(ram_mb=3), "out of ram_mb"),
        (host(resources={}), "out of VGPU"),
        (host(disks_gb=(20, 39)), "drive 1 has less than 20 GB"),
        (host(enabled=False), "disabled"),
        (host(flavors=frozenset()), "does not take flavor db"),
        ({"groups": {"g": Group("g", Policy.ANTI_AFFINITY)}}, "server group g"),
        ({"groups": {"g": Group("g", Policy.ANTI_AFFINITY, 2, {"a": 1})}}, "group"),
        ({"groups": {"g": Group("g", Policy.AFFINITY, 1, {"b": 1})}}, "server group g"),
        ({"requests": (replace(REQUEST, hosts=frozenset("b")),)}, "does not allow"),
        ({"requests": (replace(REQUEST, count=2),)}, "1 instances are placed, not 2"),
    ],
)
def test_a_plan_that_the_problem_forbids(changes, message):
    with pytest.raises(InvalidPlan, match=message):
        check(replace(PROBLEM, **changes), PLAN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (placement(disks=(1, 1)), "share a drive"),
        (placement(disks=(0,)), "number of disks"),
        (placement(disks=(0, -1)), "no drive -1"),
        (placement(host="c"), "no such host"),
        (placement(request=1), "no request 1"),
        ({"unplaced": (Unplaced(0, "full"),)}, "1 instances are placed, not 0"),
        ({"cost": 11}, "the cost is 12"),
        ({"bound": 13}, "above the cost"),
        ({"bound": 11}, "status is optimal"),
    ],
)
def test_a_plan_that_is_wrong_in_itself(changes, message):
    with pytest.raises(InvalidPlan, match=message):
        check(PROBLEM, replace(PLAN, **changes))


@pytest.mark.parametrize(
    ("instances", "message"),
    [
        ((OLD, OLD), "listed twice"),
        ((replace(OLD, flavor="dbb"),), "did you mean 'db'"),
        ((replace(OLD, host="c"),), "unknown host 'c'"),
        ((replace(OLD, group="x"),), "unknown group 'x'"),
        ((replace(OLD, disks=(0,)),), "has 2 disks"),
    ],
)
def test_an_inconsistent_problem_cannot_be_made(instances, message):
    with pytest.raises(InvalidProblem, match=message):
        replace(PROBLEM, instances=instances)


@pytest.mark.parametrize(("occupied", "cost"), [(False, 0), (True, 10)])
def test_a_host_is_paid_for_while_it_holds_anything(occupied, cost):
    ledger = Ledger(replace(PROBLEM, **host(occupied=occupied)))
    assert ledger.cost == 11
    ledger.remove(OLD)
    assert ledger.cost == cost
    assert ledger.drives["a"] == [20, 40]


@pytest.mark.parametrize(
    ("changes", "cost", "message"),
    [
        ({"movable": False}, 11, "old on host b: it may not move to b"),
        ({"hosts": frozenset("a")}, 11, "old on host b: it may not move to b"),
        ({"host": "b"}, 11, "it is on b"),
        ({}, 10, "the cost is 11"),
    ],
)
def test_moves_that_break_a_rule(changes, cost, message):
    problem = replace(PROBLEM, instances=(replace(OLD, **changes),))
    moves = (Move("old", "a", "b", (0, 1)),)
    with pytest.raises(InvalidPlan, match=message):
        check_moves(problem, Consolidation(Status.FEASIBLE, 11, cost, 0, moves))

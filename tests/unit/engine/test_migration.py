"""Consolidation and drains, replayed step by step and held to exhaustive search."""

import dataclasses
import itertools
import random
import statistics

import hypothesis
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.migration import exhaustive
from nova_diskanti.exception import InvalidPlan, InvalidProblem
from nova_diskanti.model import (
    Flavor,
    Group,
    Host,
    Instance,
    Limits,
    Policy,
    Problem,
    Request,
    Status,
    check_moves,
)
from tests.unit import cases, oracle
from tests.unit.engine.move_oracle import best_reachable, replayed
from tests.unit.engine.test_properties import EXAMPLES, seeded


def scattered(seed, hosts, instances):
    """Return a cloud with instances at random, and every rule in play."""
    rng = random.Random(seed)
    flavors = {}
    for name in "abc":
        disks = tuple(rng.randint(1, 5) for _ in range(rng.randint(0, 2)))
        flavors[name] = Flavor(name, rng.randint(1, 5), rng.randint(1, 4), disks)
    fleet = {}
    for name in (f"h{n}" for n in range(hosts)):
        fleet[name] = Host(
            name,
            rng.randint(6, 10),
            rng.randint(6, 12),
            (rng.randint(5, 10), rng.randint(5, 10)),
            cost=rng.choice([1, 1, 2, 3.5]),
            cost_per_vcpu=rng.choice([0, 0, 0, 0.25]),
            flavors=rng.choice([None, None, None, frozenset("ab")]),
        )
    groups = {"g": Group("g", Policy.ANTI_AFFINITY), "k": Group("k", Policy.AFFINITY)}
    problem, running = Problem(flavors, fleet, groups), []
    for number in range(instances):
        flavor = flavors[rng.choice("abc")]
        new = Instance(
            f"vm{number}",
            flavor.name,
            rng.choice(list(fleet)),
            tuple(rng.sample(range(2), len(flavor.disks_gb))),
            rng.choice([None] * 12 + ["g", "g", "k"]),
            movable=rng.random() < 0.9,
            hosts=frozenset(rng.sample(list(fleet), 2)) if rng.random() < 0.1 else None,
        )
        if oracle.admits(problem, running, Request(flavor.name), new):
            running.append(new)
    if rng.random() < 0.2:
        fleet["h0"] = dataclasses.replace(fleet["h0"], enabled=False)
    return Problem(flavors, fleet, groups, tuple(running))


def consolidate(problem, **limits):
    return engine.consolidate(problem, engine.Stop(), Limits(**limits))


def half_empty(hosts=4, each=1, **changes):
    flavor = Flavor("m", 2, 2, (10, 10))
    names = [f"h{n}" for n in range(hosts)]
    instances = [
        Instance(f"{host}-{n}", "m", host, (0, 1))
        for host in names
        for n in range(each)
    ]
    instances[0] = dataclasses.replace(instances[0], **changes)
    fleet = {name: Host(name, 8, 8, (99, 99, 99), cost=10) for name in names}
    return Problem({"m": flavor}, fleet, instances=tuple(instances))


@pytest.mark.parametrize("name", ["already-packed", "fewest-moves", "make-room-first"])
@pytest.mark.parametrize("small", [True, False], ids=["exhaustive", "general"])
def test_field_cases_are_exact(monkeypatch, name, small):
    if not small:
        monkeypatch.setattr(exhaustive, "_MAX_HOSTS", 0)
    problem, known = cases.read(f"field/{name}"), cases.expected("field")[name]
    plan = consolidate(problem)
    replayed(problem, plan)
    assert (plan.cost, len(plan.moves)) == (known["optimum"], known["moves"])
    assert plan.status is Status.OPTIMAL


@hypothesis.settings(seeded, max_examples=EXAMPLES // 2)
@hypothesis.given(st.integers(0, 10**6))
def test_a_small_cloud_gets_the_least_cost_in_the_fewest_moves(seed):
    problem = scattered(seed, hosts=3, instances=4)
    plan = consolidate(problem)
    replayed(problem, plan)
    assert (plan.cost, len(plan.moves)) == best_reachable(problem)
    assert (plan.status, plan.bound) == (Status.OPTIMAL, plan.cost)


@pytest.mark.parametrize("seed", range(12))
def test_plans_replay_and_a_second_pass_moves_nothing(seed):
    problem = scattered(seed, hosts=18, instances=30)
    plan = consolidate(problem)
    assert plan.bound <= plan.cost < plan.cost_before
    assert not consolidate(replayed(problem, plan)).moves


@hypothesis.settings(seeded, max_examples=30)
@hypothesis.given(st.integers(0, 10**6), st.integers(0, 6), st.integers(0, 30))
def test_budgets_hold_and_the_bound_is_sound(seed, moves, gb):
    problem = scattered(seed, hosts=3, instances=4)
    plan = consolidate(problem, max_moves=moves, max_gb=gb)
    replayed(problem, plan)
    assert len(plan.moves) <= moves
    assert plan.copied_gb <= gb
    assert plan.bound <= best_reachable(problem)[0]


@pytest.mark.parametrize("hosts", [4, 20])
@pytest.mark.parametrize(
    "limits, kept",
    [
        ({}, {4: 1, 20: 5}),
        ({"max_moves": 2}, {4: 2, 20: 18}),
        ({"max_gb": 39}, {4: 3, 20: 19}),
        ({"min_gain": 10}, {4: 1, 20: 5}),
        ({"min_gain": 10.5}, {4: 4, 20: 20}),
        ({"headroom": 0.5}, {4: 2, 20: 10}),
        ({"spare_hosts": 2}, {4: 3, 20: 7}),
        ({"scope": frozenset({"h0", "h1"})}, {4: 3, 20: 19}),
    ],
)
def test_limits(hosts, limits, kept):
    plan = consolidate(half_empty(hosts), **limits)
    assert plan.cost == 10 * kept[hosts]
    assert len(plan.moves) == len(plan.emptied) == hosts - kept[hosts]


def test_under_a_budget_the_best_gain_goes_first():
    problem = half_empty(20)
    dear = dataclasses.replace(problem.hosts["h7"], cost=50)
    problem = dataclasses.replace(problem, hosts={**problem.hosts, "h7": dear})
    assert consolidate(problem, max_moves=1).emptied == ("h7",)


def test_the_plan_says_what_keeps_a_host_on():
    plan = consolidate(half_empty(movable=False, why="it is locked"))
    assert [dataclasses.astuple(s) for s in plan.stays] == [
        ("h0-0", "h0", "it is locked")
    ]
    assert plan.emptied == ("h1", "h2", "h3")


def test_with_no_time_nothing_is_claimed():
    plan = engine.consolidate(half_empty(), engine.Stop(0))
    assert (plan.moves, plan.status) == ((), Status.FEASIBLE)
    assert plan.bound <= 10


def test_the_check_refuses_moves_in_the_wrong_order():
    problem = cases.read("field/make-room-first")
    plan = consolidate(problem)
    with pytest.raises(InvalidPlan, match="out of vcpus"):
        check_moves(problem, dataclasses.replace(plan, moves=plan.moves[::-1]))


@hypothesis.settings(seeded, max_examples=60)
@hypothesis.given(st.integers(0, 10**6), st.sampled_from([None, 0, 1]))
def test_a_drain_moves_each_instance_or_says_why_not(seed, drive):
    problem = scattered(seed, hosts=4, instances=10)
    plan = engine.drain(problem, "h1", engine.Stop(), drive)
    left = {
        instance.name
        for instance in replayed(problem, plan).instances
        if instance.host == "h1" and (drive is None or drive in instance.disks)
    }
    assert left == {stay.instance for stay in plan.stays if stay.reason}


def test_a_drain_makes_room_first():
    plan = engine.drain(cases.read("field/make-room-first"), "a-3", engine.Stop())
    assert [move.instance for move in plan.moves] == ["t", "b"]


def test_a_drain_of_a_drive_leaves_the_other_instances():
    problem = half_empty(each=2, disks=(2, 1))
    plan = engine.drain(problem, "h0", engine.Stop(), drive=2)
    assert [move.instance for move in plan.moves] == ["h0-0"]
    with pytest.raises(InvalidProblem, match="no drive 3"):
        engine.drain(problem, "h0", engine.Stop(), drive=3)


@pytest.mark.parametrize("seed", range(8))
def test_no_move_brings_together_a_pair_that_must_stay_apart(seed):
    problem = scattered(seed, *((4, 5) if seed % 2 else (18, 30)))
    rng, names = random.Random(seed), [i.name for i in problem.instances]
    pairs = [p for p in itertools.combinations(names, 2) if rng.random() < 0.3]
    limits = Limits(apart=frozenset(pairs))
    fullest = statistics.mode(i.host for i in problem.instances)

    for plan in (
        engine.consolidate(problem, engine.Stop(), limits),
        engine.drain(problem, fullest, engine.Stop(), limits=limits),
    ):
        replayed(problem, plan)
        where = {i.name: i.host for i in problem.instances}
        for move in plan.moves:
            where[move.instance] = move.target
            assert all(
                where[a] != where[b] for a, b in pairs if move.instance in (a, b)
            )


@pytest.mark.parametrize("hosts", [4, 20])
def test_instances_that_must_stay_apart_keep_no_more_hosts_on_than_need_be(hosts):
    problem = half_empty(hosts)
    clique = [f"h{n}-0" for n in range(3)]
    apart = frozenset(itertools.combinations(clique, 2))
    assert consolidate(problem, apart=apart).cost == 10 * max(3, hosts // 4)


def test_a_drain_opens_a_host_before_it_displaces_an_instance():
    problem = half_empty(3, 2)
    idle = dataclasses.replace(problem.hosts["h0"], name="idle")
    hosts = {**problem.hosts, "idle": idle}
    apart = {("h0-0", "h0-1"), ("h0-0", "h2-0"), ("h0-1", "h2-0")}
    plan = engine.drain(
        dataclasses.replace(problem, hosts=hosts),
        "h0",
        engine.Stop(),
        limits=Limits(apart=frozenset(apart)),
    )
    assert sorted(move.target for move in plan.moves) == ["h1", "idle"]


def test_a_drain_finds_another_host_for_one_that_must_stay_apart():
    limits = Limits(apart=frozenset({("h0-0", "h0-1")}))
    plan = engine.drain(half_empty(3, 2), "h0", engine.Stop(), limits=limits)
    assert sorted(move.target for move in plan.moves) == ["h1", "h2"]
    plan = engine.drain(half_empty(2, 2), "h0", engine.Stop(), limits=limits)
    assert "stay apart" in plan.stays[0].reason


@pytest.mark.parametrize("limits", [Limits(max_moves=2), Limits(max_gb=59)])
def test_a_drain_stops_at_its_limit_on_moves_or_gb(limits):
    plan = engine.drain(half_empty(4, 3), "h0", engine.Stop(), limits=limits)
    assert (len(plan.moves), plan.copied_gb) == (2, 40)
    assert ["limit" in stay.reason for stay in plan.stays] == [True]


def test_a_drain_moves_only_to_hosts_in_scope():
    limits = Limits(scope=frozenset({"h2"}))
    plan = engine.drain(half_empty(4, 3), "h0", engine.Stop(), limits=limits)
    assert [move.target for move in plan.moves] == ["h2"]
    assert len(plan.stays) == 2

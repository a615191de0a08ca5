"""Penalties move a plan's instances only where that pays, and never break it."""

import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.online.penalties import Penalty, apply_penalties
from nova_diskanti.model import Flavor, Host, Problem, Request, Status, check

from .. import strategies


def solve(problem):
    return engine.solve(problem, engine.Stop(), driver="greedy")


def objective(plan, penalties):
    charged = (p for p in plan.placements if p.request in penalties)
    return plan.cost + sum(penalties[p.request][p.host].cost for p in charged)


def random_penalties(rng, problem):
    return {
        index: {
            host: Penalty(rng.choice([0, 0, 0.5, 2, 20]), rng.randrange(2))
            for host in sorted(request.hosts or problem.hosts)
        }
        for index, request in enumerate(problem.requests)
        if rng.random() < 0.8
    }


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.randoms(use_true_random=True))
def test_the_plan_stays_valid_and_gets_no_worse(rng):
    problem = strategies.problem(rng)
    penalties, plan = random_penalties(rng, problem), solve(problem)

    moved = apply_penalties(problem, plan, penalties)

    check(problem, moved)
    assert moved.unplaced == plan.unplaced
    assert moved.bound <= plan.bound
    assert objective(moved, penalties) <= objective(plan, penalties) + 1e-9


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.randoms(use_true_random=True))
def test_one_instance_gets_the_best_host(rng):
    problem = strategies.problem(rng)
    request = Request(problem.requests[0].flavor)

    def on(hosts):
        requests = (dataclasses.replace(request, hosts=hosts),)
        return dataclasses.replace(problem, requests=requests)

    penalties = random_penalties(rng, on(None))
    plans = [p for h in problem.hosts if (p := solve(on(frozenset([h])))).placements]
    if plans:
        cheapest = min(plans, key=lambda plan: plan.cost)
        moved = apply_penalties(on(None), cheapest, penalties)
        best = min(objective(plan, penalties) for plan in plans)
        assert objective(moved, penalties) == pytest.approx(best)


def test_instances_that_share_a_host_leave_it_together_and_the_gap_shows():
    hosts = {"a": Host("a", 4, 4, cost=10), "b": Host("b", 4, 4, cost=12)}
    problem = Problem({"f": Flavor("f", 1, 1)}, hosts, requests=(Request("f", 3),))
    plan = engine.solve(problem, engine.Stop())

    moved = apply_penalties(problem, plan, {0: {"a": Penalty(1, 1), "b": Penalty()}})

    assert {placement.host for placement in moved.placements} == {"b"}
    assert (moved.status, moved.cost, moved.bound) == (Status.FEASIBLE, 12, 10)


def test_the_rank_decides_between_hosts_of_equal_cost():
    hosts = {name: Host(name, 4, 4, occupied=True) for name in "abc"}
    problem = Problem({"f": Flavor("f", 1, 1)}, hosts, requests=(Request("f"),))
    plan = engine.solve(problem, engine.Stop())
    ranks = {"a": Penalty(0, 2), "b": Penalty(0, 1), "c": Penalty()}

    moved = apply_penalties(problem, plan, {0: ranks})

    assert (plan.placements[0].host, moved.placements[0].host) == ("a", "c")

"""Requests a few at a time, with a forecast."""

import dataclasses
import random

import hypothesis
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.model import Flavor, Host, Problem, Request, Status
from nova_diskanti.model.check import as_instance
from tests.unit import cases, oracle
from tests.unit.engine.test_properties import any_problem, assert_sound, seeded

SMALL = Flavor("small", 1, 1024, (10,))
#: The cheapest host for one instance is the dearest for eight.
HOSTS = {
    host.name: host
    for n in range(3)
    for host in (
        Host(f"tiny-{n}", 1, 1024, (100,), cost=2),
        Host(f"large-{n}", 8, 8192, (100,), cost=8),
    )
}
LONE = Problem({"small": SMALL}, HOSTS, requests=(Request("small"),))


def shuffled(name):
    problem = cases.read(name)
    singles = [Request(r.flavor) for r in problem.requests for _ in range(r.count)]
    random.Random(0).shuffle(singles)
    return dataclasses.replace(problem, requests=tuple(singles))


@pytest.mark.parametrize("name", ["exp4", "ratio-600"])
def test_one_at_a_time_comes_close_to_the_batch_optimum(name):
    plan = engine.in_batches(shuffled(f"paper/{name}"), 1, engine.Stop())
    optimum = cases.expected("paper")[name]["optimum"]
    assert not plan.unplaced
    assert plan.bound <= optimum <= plan.cost <= 1.05 * optimum


def test_a_batch_knows_nothing_of_later_requests():
    problem = shuffled("paper/exp1")
    start = dataclasses.replace(problem, requests=problem.requests[:40])
    whole, part = (engine.in_batches(p, 2, engine.Stop()) for p in (problem, start))
    assert whole.placements[:40] == part.placements


@seeded
@hypothesis.given(any_problem, st.integers(1, 3), st.sampled_from([0, 30]))
def test_batches_are_valid_and_claim_nothing_unproven(problem, size, seconds):
    assert_sound(problem, engine.in_batches(problem, size, engine.Stop(seconds)))


@seeded
@hypothesis.given(any_problem, st.integers(20, 40))
def test_a_forecast_never_costs_a_request_its_place(problem, seen):
    history = engine.History([*problem.flavors.values()] * seen)
    plan = engine.Lookahead().solve(problem, history, engine.Stop(30))
    assert_sound(problem, plan)
    assert sorted({p.request for p in plan.placements}) == oracle.accepted(problem)


@pytest.mark.parametrize("seen, cost", [(0, 2), (100, 8)])
def test_the_history_decides_which_host_to_open(seen, cost):
    history = engine.History([SMALL] * seen)
    plan = engine.Lookahead().solve(LONE, history, engine.Stop())
    assert plan.cost == cost
    assert (plan.status is Status.OPTIMAL) == (not seen)


def test_room_that_departures_free_is_used_before_another_host():
    lookahead, history = engine.Lookahead(), engine.History([SMALL] * 100)
    running = []
    for number in range(30):
        problem = dataclasses.replace(LONE, instances=tuple(running[-7:]))
        plan = lookahead.solve(problem, history, engine.Stop())
        instance = as_instance(problem, plan.placements[0])
        running.append(dataclasses.replace(instance, name=f"vm{number}"))
    assert len({instance.host for instance in running}) == 1


def test_the_history_forgets():
    history = engine.History([SMALL])
    history.note(Flavor("other", 1, 1), engine.History.LENGTH)
    assert list(history.flavors) == list(history.forecast()) == ["other"]


def test_only_the_comb_driver_looks_ahead():
    history = engine.History([SMALL] * 100)
    plan = engine.Lookahead().solve(LONE, history, engine.Stop(), driver="greedy")
    assert plan.cost == 2


@pytest.mark.parametrize(("free_before", "host"), [(2, "emptier"), (0, "fuller")])
def test_capacity_is_kept_for_the_forecast_until_instances_leave(free_before, host):
    large = Flavor("large", 2, 1024, (10,))

    def cloud(free, *requests):
        hosts = {
            name: Host(name, vcpus, 8192, (100,), occupied=True)
            for name, vcpus in {"fuller": free, "emptier": 3}.items()
        }
        return Problem({"small": SMALL}, hosts, requests=requests)

    lookahead, history = engine.Lookahead(), engine.History([large] * 100)
    lookahead.solve(cloud(free_before), history, engine.Stop())
    plan = lookahead.solve(cloud(2, Request("small")), history, engine.Stop())
    assert plan.placements[0].host == host

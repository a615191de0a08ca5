"""Tasks in parts, with the size of a part turned down."""

import dataclasses
import functools
import os
import time
from unittest import mock

import hypothesis

from nova_diskanti import engine
from nova_diskanti.engine import parallel
from nova_diskanti.engine.comb import split
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.model import Flavor, Host, Problem, Request
from tests.unit import cases, strategies
from tests.unit.engine.test_properties import (
    any_problem,
    assert_sound,
    only_steps,
    seeded,
)


def test_parts_give_the_same_plan_on_any_number_of_cores(monkeypatch):
    problem = cases.read("hard/warm-50")
    monkeypatch.setattr(split, "PART_CLASSES", 26)

    def solve():
        with only_steps("generate_and_dive_in_parts"):
            return engine.solve(problem, engine.Stop(patience=1))

    with mock.patch.object(parallel, "run", wraps=parallel.run) as run:
        plan = solve()
    assert len(run.call_args.args[0]) == 2
    assert plan.cost <= 1.02 * cases.expected("hard")["warm-50"]["optimum"]
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert solve() == plan


@seeded
@hypothesis.given(any_problem | strategies.awkward_tiered_problems())
def test_the_prices_of_parts_give_a_sound_bound(problem):
    with (
        mock.patch.dict(os.environ, LOKY_MAX_CPU_COUNT="1"),
        mock.patch.object(split, "PART_CLASSES", 1),
        only_steps("generate_and_dive_in_parts", "price"),
    ):
        assert_sound(problem, engine.solve(problem, engine.Stop(30, patience=1)))


def test_aggregates_that_share_no_flavor_are_apart():
    flavors = {name: Flavor(name, 1, 1) for name in "abc"}
    host = Host("x", 4, 4, flavors=frozenset("ab"))
    hosts = {"x": host, "y": dataclasses.replace(host, name="y", flavors={"c"})}
    problem = Problem(flavors, hosts, requests=tuple(map(Request, "abc")))
    task = Encoding(Fleet(problem), range(3)).task
    assert [kinds.tolist() for kinds in split._independent(task)] == [[0, 1], [2]]


def test_jobs_that_outlast_the_stop_are_given_up():
    jobs = [functools.partial(time.sleep, 600), functools.partial(int, "7")]
    stop = engine.Stop()
    stop.cancel()
    assert parallel.run([jobs[0], jobs[0]], stop) == [None, None]
    assert parallel.run([jobs[1], jobs[1]], engine.Stop()) == [7, 7]

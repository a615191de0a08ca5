"""Each way in which comb can treat a class, alone against exhaustive search.

Small problems are all listed and mostly settled by the first dive, so these
tests take the short cuts away.
"""

import random
from dataclasses import replace
from unittest import mock

import hypothesis
import pytest

from nova_diskanti import engine
from nova_diskanti.engine.comb import integer_program, proof
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.solvers.highs import Highs
from nova_diskanti.model import Across, Group, Policy, Problem, Request, Status
from tests.unit import cases, oracle, strategies
from tests.unit.engine.test_properties import (
    any_problem,
    assert_sound,
    only_steps,
    seeded,
)


@pytest.mark.parametrize(
    "steps",
    [
        ["generate_columns", "price", "solve_comb"],
        ["list_configurations", "generate_columns", "price", "solve_listed"],
    ],
    ids=["direct", "listed"],
)
@seeded
@hypothesis.given(
    any_problem | strategies.awkward_problems() | strategies.awkward_tiered_problems()
)
def test_either_half_of_comb_proves_the_optimum(steps, problem):
    with only_steps(*steps):
        plan = engine.solve(problem, engine.Stop(patience=3), solver="highs")
    assert_sound(problem, plan)
    assert plan.status is Status.OPTIMAL


@seeded
@hypothesis.given(any_problem | strategies.awkward_tiered_problems())
def test_classes_that_share_pools_give_a_sound_bound(problem):
    accepted = oracle.accepted(problem)
    hypothesis.assume(accepted)
    encoding = Encoding(Fleet(problem), accepted)
    with mock.patch.object(proof, "_MAX_POOLS", 0):
        model = proof.pooled(encoding.task).model
    bound = encoding.total(Highs().solve(model, engine.Stop()).bound)
    assert bound <= oracle.least_cost(problem, accepted) + 1e-6


@pytest.mark.parametrize("racks", [3, 20])
def test_groups_across_racks_do_not_keep_comb_from_the_optimum(racks):
    problem = cases.read("hard/tiered-cold-40")
    hosts = {
        name: replace(host, rack=f"r{number % racks}")
        for number, (name, host) in enumerate(problem.hosts.items())
    }
    requests, groups = [], {}
    for one in problem.requests:
        name = one.flavor
        groups[name] = Group(name, Policy.ANTI_AFFINITY, across=Across.RACK)
        requests += [Request(name, 3, name), Request(name, one.count - 3)]
    problem = Problem(problem.flavors, hosts, groups, (), tuple(requests))
    plan = engine.solve(problem, engine.Stop(patience=1), solver="highs")
    assert plan.status is Status.OPTIMAL
    optimum = cases.expected("hard")["tiered-cold-40"]["optimum"]
    assert oracle.replay(problem, plan) == optimum


def test_the_same_seed_gives_the_same_plan_with_a_cold_or_a_warm_cache():
    problem = cases.read("paper/exp2")
    catalog = engine.Catalog()
    cold, warm = (
        engine.solve(problem, engine.Stop(60), seed=3, catalog=catalog) for _ in "12"
    )
    assert cold.status is Status.OPTIMAL
    assert cold == warm


@pytest.mark.parametrize("step", ["dive", "repack"])
def test_either_heuristic_step_alone_improves_on_first_fit(step):
    problem, stop = cases.read("hard/cold-20"), engine.Stop(patience=1)
    goal = 1.03 * cases.expected("hard")["cold-20"]["optimum"]
    with only_steps("generate_columns", step):
        plan = engine.solve(
            problem,
            stop,
            solver="highs",
            on_progress=lambda progress: progress.cost <= goal and stop.cancel(),
        )
    assert plan.cost <= goal < engine.solve(problem, engine.Stop(0)).cost


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_allows_for_configurations_omitted_from_the_program(seed):
    problem = strategies.awkward_problem(random.Random(seed))
    with (
        mock.patch.object(integer_program, "_CONFIGURATIONS", 1),
        only_steps("list_configurations", "generate_columns", "price", "solve_listed"),
    ):
        plan = engine.solve(problem, engine.Stop(patience=1), solver="highs")
    assert_sound(problem, plan)

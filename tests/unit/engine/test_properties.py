"""Every driver against exhaustive search. EXAMPLES=5000 makes a longer hunt."""

import logging
import os
import random
from unittest import mock

import hypothesis
import pytest

from nova_diskanti import engine
from nova_diskanti.model import Status
from tests.unit import oracle, strategies

EXAMPLES = int(os.environ.get("EXAMPLES", 120))
seeded = hypothesis.settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
any_problem = strategies.problems() | strategies.tiered_problems()


def only_steps(*names):
    """Return a context in which each round of comb has only these steps."""
    return mock.patch(
        "nova_diskanti.engine.solve.comb_steps",
        lambda round_: [getattr(round_, name) for name in names],
    )


def placed(plan):
    return sorted({placement.request for placement in plan.placements})


def assert_sound(problem, plan):
    if hypothesis.currently_in_test_context():
        hypothesis.note(f"{problem}\n{plan}")
    assert plan.cost == pytest.approx(oracle.replay(problem, plan))
    assert all(entry.reason for entry in plan.unplaced)
    optimum = oracle.least_cost(problem, placed(plan))
    assert plan.bound <= optimum + 1e-9
    if plan.status is Status.OPTIMAL:
        assert placed(plan) == oracle.accepted(problem)
        assert plan.cost == pytest.approx(optimum)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("driver", ["comb", "f1", "f2"])
@seeded
@hypothesis.given(any_problem)
def test_exact_drivers_prove_the_optimum(driver, solver, problem):
    plan = engine.solve(problem, engine.Stop(30), driver=driver, solver=solver)
    assert_sound(problem, plan)
    assert plan.status is Status.OPTIMAL


@pytest.mark.parametrize(
    "make", [strategies.awkward_problem, strategies.awkward_tiered_problem]
)
def test_comb_proves_the_optimum_where_it_needs_column_generation(caplog, make):
    """First fit and the first bound solve nearly all of ``strategies.problems()``."""
    caplog.set_level(logging.DEBUG, "nova_diskanti.engine.solve")
    generated = 0
    for seed in range(EXAMPLES):
        caplog.clear()
        problem = make(random.Random(seed))
        plan = engine.solve(problem, engine.Stop(patience=2), solver="highs")
        assert plan.status is Status.OPTIMAL, seed
        assert_sound(problem, plan)
        generated += "generate_columns:" in caplog.text
    assert generated >= EXAMPLES / 2


@seeded
@hypothesis.given(any_problem)
def test_greedy_is_valid_and_its_bound_is_sound(problem):
    assert_sound(problem, engine.solve(problem, engine.Stop(30), driver="greedy"))


@pytest.mark.parametrize("driver", ["comb", "f1", "f2"])
@seeded
@hypothesis.given(any_problem)
def test_a_search_with_no_time_claims_nothing_unproven(driver, problem):
    assert_sound(problem, engine.solve(problem, engine.Stop(0), driver=driver))

"""The drivers on problems with known answers."""

import pytest

from nova_diskanti import engine
from nova_diskanti.exception import ModelTooLarge
from nova_diskanti.model import Status
from tests.unit import cases, oracle

PAPER = cases.expected("paper")
FIELD = {
    n: known for n, known in cases.expected("field").items() if "unplaced" in known
}
HARD = cases.expected("hard")


def solve(name, seconds=60, solver="highs", **options):
    problem = cases.read(name)
    return engine.solve(problem, engine.Stop(seconds), solver=solver, **options)


@pytest.mark.parametrize(
    "name", [name for name in PAPER if name != "ratio-200" and "no-policy" not in name]
)
def test_paper_cases_reach_their_proven_optimum(name):
    plan = solve(f"paper/{name}")
    assert not plan.unplaced
    assert plan.status is Status.OPTIMAL
    assert plan.cost == plan.bound == PAPER[name]["optimum"]


def test_too_few_hosts_places_what_fits_and_reports_the_rest():
    problem = cases.read("paper/ratio-200")
    plan = solve("paper/ratio-200")
    assert oracle.replay(problem, plan) == plan.cost
    assert plan.placements[0].request == 0
    assert plan.unplaced
    assert all(entry.reason for entry in plan.unplaced)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("driver", ["comb", "f1", "f2"])
@pytest.mark.parametrize("name", FIELD)
def test_field_cases(name, driver, solver):
    plan = solve(f"field/{name}", driver=driver, solver=solver)
    assert plan.status is Status.OPTIMAL
    assert oracle.replay(cases.read(f"field/{name}"), plan) == FIELD[name]["optimum"]
    assert [entry.request for entry in plan.unplaced] == FIELD[name]["unplaced"]


@pytest.mark.parametrize(
    ("name", "excess"),
    [("cold-20", 0), ("warm-50", 0), ("drives-cold-30", 0.01), ("tiered-cold-40", 0)],
)
def test_the_search_reaches_a_cost_on_hard_cases_that_first_fit_misses(name, excess):
    """No clock is involved: the search ends at the goal or by its patience."""
    problem, optimum = cases.read(f"hard/{name}"), HARD[name]["optimum"]
    goal, stop = (1 + excess) * optimum, engine.Stop(patience=1)

    def stop_at_goal(progress):
        if progress.cost <= goal and progress.bound >= optimum:
            stop.cancel()

    plan = engine.solve(problem, stop, solver="highs", on_progress=stop_at_goal)

    assert oracle.replay(problem, plan) == plan.cost
    assert not plan.unplaced
    assert plan.bound == optimum <= plan.cost <= goal
    assert solve(f"hard/{name}", seconds=0).cost > goal


def test_gurobi_solves_an_experiment_within_the_trial_licence():
    plan = solve("paper/exp3", solver="gurobi")
    assert (plan.status, plan.cost) == (Status.OPTIMAL, PAPER["exp3"]["optimum"])


@pytest.mark.parametrize(
    ("name", "variables", "constraints"),
    [("exp1", 17_950, 26_120), ("exp2", 55_380, 80_825)],
)
def test_f1_has_the_size_that_the_paper_gives(name, variables, constraints):
    stats = solve(f"paper/{name}", seconds=0.5, driver="f1").stats
    assert (stats["variables"], stats["constraints"]) == (variables, constraints)


@pytest.mark.parametrize("driver", ["f1", "f2"])
def test_baselines_refuse_a_model_that_would_not_fit(driver):
    with pytest.raises(ModelTooLarge, match="comb"):
        solve("paper/exp7-no-policy", driver=driver)


@pytest.mark.parametrize("driver", ["comb", "greedy"])
def test_the_same_seed_gives_the_same_plan(driver):
    first, again = (solve("paper/exp1", driver=driver, seed=7) for _ in range(2))
    assert first.placements == again.placements


def test_progress_never_reports_an_unproven_bound():
    seen = []
    solve("paper/exp3", on_progress=seen.append)
    assert seen
    assert all(step.bound <= PAPER["exp3"]["optimum"] <= step.cost for step in seen)

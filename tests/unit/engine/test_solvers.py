"""Both adapters, on the real solvers."""

import math
import threading

import numpy as np
import pytest

from nova_diskanti.engine import Stop, solvers
from nova_diskanti.engine.solvers import Columns, Ending, Model, gurobi
from nova_diskanti.exception import SolverUnavailable, UnknownPlugin


@pytest.fixture(params=["highs", "gurobi"])
def solver(request, capfd):
    yield solvers.load(request.param)
    assert capfd.readouterr() == ("", "")


def cover(integer=True):
    """Minimise 3x + 5y with 2x + 4y >= 5."""
    model = Model()
    model.put(model.rows(lower=5), model.variables([9, 9], [3, 5], integer), [2, 4])
    return model


def market_split():
    """A small model that takes any solver hours to prove."""
    weights = np.random.default_rng(0).integers(0, 100, (7, 60))
    half = weights.sum(axis=1) // 2
    model = Model()
    rows = model.rows(half, half)
    model.put(rows[:, None], model.variables(np.ones(60)), weights)
    for sign in (1, -1):
        model.put(rows, model.variables(np.full(7, math.inf), 1, False), sign)
    return model


def test_whole_variables(solver):
    solution = solver.solve(cover(), Stop())
    assert solution.ending is Ending.OPTIMAL
    assert solution.values == pytest.approx([1, 1])
    assert solution.bound == pytest.approx(8)


def test_continuous_variables(solver):
    solution = solver.solve(cover(integer=False), Stop())
    assert solution.values == pytest.approx([0, 1.25])
    assert solution.bound == pytest.approx(6.25)


@pytest.mark.parametrize(("cost", "best"), [(1, 2), (-1, 4)])
def test_a_row_with_two_bounds(solver, cost, best):
    model = Model()
    model.put(model.rows(2, 4), model.variables(9, cost))
    assert solver.solve(model, Stop()).values == pytest.approx([best])


def test_infeasible(solver):
    model = Model()
    model.put(model.rows(3, 3), model.variables(9), 2)
    solution = solver.solve(model, Stop())
    assert (solution.ending, solution.values) == (Ending.INFEASIBLE, None)


@pytest.mark.parametrize("seconds", [0, 0.2])
def test_time_limit(solver, seconds):
    solution = solver.solve(market_split(), Stop(seconds))
    assert solution.ending is Ending.STOPPED
    assert solution.bound < 1


def test_a_node_limit_gives_the_same_answer_each_time(solver):
    first, again = (solver.solve(market_split(), Stop(), nodes=5) for _ in range(2))
    assert first.ending is Ending.STOPPED
    assert first.values.tolist() == again.values.tolist()


def test_cancel_ends_the_search(solver):
    stop = Stop(3600)
    threading.Timer(0.3, stop.cancel).start()
    assert solver.solve(market_split(), stop).ending is Ending.STOPPED


def test_linear_program_through_changes(solver):
    program = solver.linear_program(np.array([-4.0, -6.0]))
    both = np.arange(2)
    program.add(np.array([2.0, 3.0]), Columns.of(both, both, -np.ones(2), 2))
    vertex = program.solve(Stop())
    assert vertex.objective == pytest.approx(26)
    assert vertex.duals == pytest.approx([-2, -3])

    program.add(np.array([4.0]), Columns.of(both, both * 0, -np.ones(2), 1))
    assert program.solve(Stop()).values == pytest.approx([0, 2, 4])

    program.drop(np.array([0]))
    program.set_limits(np.array([-1.0, -6.0]))
    assert program.solve(Stop()).values == pytest.approx([5, 1])


def test_unknown_solver():
    with pytest.raises(UnknownPlugin, match="choose from gurobi, highs"):
        solvers.load("cplex")


@pytest.fixture
def trial_licence(monkeypatch):
    """Set aside any full licence that the machine has."""
    bundled = f"{gurobi.gp.__path__[0]}/.libs/gurobi.lic"
    monkeypatch.setenv("GRB_LICENSE_FILE", bundled)
    solvers._best.cache_clear()


def test_auto_passes_over_the_trial_licence(trial_licence, capfd):
    assert type(solvers.load("auto")).__name__ == "Highs"
    assert capfd.readouterr() == ("", "")


def test_auto_takes_gurobi_if_the_licence_covers_the_probe(trial_licence, monkeypatch):
    monkeypatch.setattr(gurobi, "TRIAL_SIZE", 100)
    assert isinstance(solvers.load("auto"), gurobi.Gurobi)
    solvers._best.cache_clear()


def test_too_small_a_licence(trial_licence):
    model = Model()
    model.variables(np.ones(gurobi.TRIAL_SIZE + 1))
    with pytest.raises(SolverUnavailable, match="licence is too small"):
        solvers.load("gurobi").solve(model, Stop())


def test_missing_licence(monkeypatch, tmp_path):
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    with pytest.raises(SolverUnavailable, match="no usable licence"):
        solvers.load("gurobi")
    assert not gurobi.fully_licensed()


def test_missing_package(monkeypatch):
    monkeypatch.setattr(gurobi, "gp", None)
    with pytest.raises(SolverUnavailable, match="not installed"):
        solvers.load("gurobi")
    assert not gurobi.fully_licensed()

"""Gurobi, for those who have a licence.

Models go in through the plain API, as the matrix API would need SciPy.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nova_diskanti.engine import solvers
from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.solvers import Columns, Ending, Model, Solution, Vertex
from nova_diskanti.engine.stop import Stop
from nova_diskanti.exception import SolverError, SolverUnavailable

try:
    import gurobipy as gp
except ImportError:
    gp = None  # type: ignore[assignment]

#: The most variables, and the most constraints, that gurobipy's own licence takes.
TRIAL_SIZE = 2000

_INSTEAD = "point GRB_LICENSE_FILE at a full licence, or use the solver highs"


class Gurobi(solvers.Solver):
    @staticmethod
    def is_usable() -> bool:
        return fully_licensed()

    def __init__(self) -> None:
        if gp is None:
            raise SolverUnavailable(
                "Gurobi is not installed: install the package gurobipy (the extra "
                "[gurobi]), or use the solver highs"
            )
        try:
            # The licence banner is printed unless output is off from the start.
            self._env = gp.Env(params={"OutputFlag": 0})
        except gp.GurobiError as error:
            raise SolverUnavailable(
                f"Gurobi has no usable licence ({error}); {_INSTEAD}"
            ) from error

    def solve(
        self, model: Model, stop: Stop, *, seed: int = 0, nodes: int | None = None
    ) -> Solution:
        with _errors(), gp.Model(env=self._env) as grb:
            upper, cost, integer = model.variable_data()
            variables = grb.addVars(
                model.width,
                ub=upper.tolist(),
                obj=cost.tolist(),
                vtype=np.where(integer, "I", "C").tolist(),
            )
            if not _add_rows(grb, list(variables.values()), model, stop):
                return Solution(Ending.STOPPED, None, -math.inf)
            grb.Params.MIPGap = 0
            grb.Params.Seed = seed % 2_000_000_000
            if nodes is not None:
                grb.Params.NodeLimit = nodes

            ending = _run(grb, stop)
            if ending is Ending.INFEASIBLE:
                return Solution(ending, None, math.inf)
            values = np.array(grb.getAttr("X")) if grb.SolCount else None
            if ending is Ending.OPTIMAL:
                return Solution(ending, values, grb.ObjVal)
            # A search that is stopped before it begins has no such attribute.
            bound = getattr(grb, "ObjBound", -math.inf) if grb.IsMIP else -math.inf
            return Solution(ending, values, bound)

    def linear_program(self, limits: Floats) -> solvers.LinearProgram:
        with _errors():
            return _LinearProgram(gp.Model(env=self._env), limits)


def fully_licensed() -> bool:
    """Return whether Gurobi takes a model past the trial size.

    No attribute reports this, and there are many kinds of licence, so this tries one.
    """
    model = Model()
    model.variables(np.ones(TRIAL_SIZE + 1))
    try:
        Gurobi().solve(model, Stop())
    except SolverError:
        return False
    return True


class _LinearProgram(solvers.LinearProgram):
    def __init__(self, grb: Any, limits: Floats) -> None:
        self._grb = grb
        self._rows = [grb.addLConstr(gp.LinExpr(), "<", b) for b in limits.tolist()]
        self._variables: list[Any] = []

    def add(self, costs: Floats, columns: Columns) -> None:
        rows = [self._rows[row] for row in columns.rows.tolist()]
        values = columns.values.tolist()
        spans = itertools.pairwise(columns.starts.tolist())
        with _errors():
            for cost, (start, end) in zip(costs.tolist(), spans, strict=True):
                column = gp.Column(values[start:end], rows[start:end])
                self._variables.append(self._grb.addVar(obj=cost, column=column))
            self._grb.update()

    def drop(self, indices: Ints) -> None:
        with _errors():
            self._grb.remove([self._variables[index] for index in indices.tolist()])
            self._grb.update()
            self._variables = self._grb.getVars()

    def set_limits(self, limits: Floats) -> None:
        with _errors():
            self._grb.setAttr("RHS", self._rows, limits.tolist())

    def solve(self, stop: Stop) -> Vertex | None:
        grb = self._grb
        with _errors():
            if _run(grb, stop) is not Ending.OPTIMAL:
                return None
            values, duals = grb.getAttr("X"), grb.getAttr("Pi")
            return Vertex(grb.ObjVal, np.array(values), np.array(duals))


def _add_rows(grb: Any, variables: list[Any], model: Model, stop: Stop) -> bool:
    """Add the constraints, and return whether that ended before ``stop``."""
    matrix = model.matrix()
    owners = np.repeat(np.arange(model.width), np.diff(matrix.starts))
    by_row = Columns.of(owners, matrix.rows, matrix.values, model.height)
    terms = [variables[index] for index in by_row.rows.tolist()]
    values = by_row.values.tolist()
    spans = itertools.pairwise(by_row.starts.tolist())
    for (start, end), lower, upper in zip(spans, *model.row_bounds(), strict=True):
        if stop.expired:
            return False
        total = gp.LinExpr(values[start:end], terms[start:end])
        if lower == upper:
            grb.addLConstr(total, "=", upper)
            continue
        if lower > -math.inf:
            grb.addLConstr(total, ">", lower)
        if upper < math.inf:
            grb.addLConstr(total, "<", upper)
    return True


def _run(grb: Any, stop: Stop) -> Ending:
    grb.Params.TimeLimit = stop.remaining
    grb.optimize(lambda grb, where: stop.expired and grb.terminate())
    match grb.Status:
        case gp.GRB.OPTIMAL:
            return Ending.OPTIMAL
        case gp.GRB.INFEASIBLE | gp.GRB.INF_OR_UNBD:
            return Ending.INFEASIBLE
        case gp.GRB.TIME_LIMIT | gp.GRB.NODE_LIMIT:
            return Ending.STOPPED
        case gp.GRB.INTERRUPTED:
            # Gurobi may catch Ctrl-C itself, which must end the whole search.
            stop.cancel()
            return Ending.STOPPED
    raise SolverError(f"Gurobi failed with status {grb.Status}; try the solver highs")


@contextlib.contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except gp.GurobiError as error:
        if error.errno == gp.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverUnavailable(
                "Gurobi's licence is too small for this model (the one that comes with "
                f"gurobipy takes {TRIAL_SIZE:,} variables and constraints); {_INSTEAD}"
            ) from error
        raise SolverError(f"Gurobi failed: {error}; try the solver highs") from error

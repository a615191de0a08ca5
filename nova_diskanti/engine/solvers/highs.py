"""HiGHS, the default solver."""

import math
from concurrent import futures

import highspy
import numpy as np

from nova_diskanti.engine import solvers
from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.solvers import Columns, Ending, Model, Solution, Vertex
from nova_diskanti.engine.stop import Stop
from nova_diskanti.exception import SolverError

_Status = highspy.HighsModelStatus
_ENDINGS = {
    _Status.kOptimal: Ending.OPTIMAL,
    _Status.kInfeasible: Ending.INFEASIBLE,
    _Status.kUnboundedOrInfeasible: Ending.INFEASIBLE,
    _Status.kTimeLimit: Ending.STOPPED,
    _Status.kSolutionLimit: Ending.STOPPED,
    _Status.kInterrupt: Ending.STOPPED,
}
#: Restarts and heuristics that can take seconds whatever the node limit.
_NOT_COUNTED_IN_NODES = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)
_GRACE_SECONDS = 0.1
_ADVICE = "report this as a bug, and use the greedy driver meanwhile"


class Highs(solvers.Solver):
    def solve(
        self, model: Model, stop: Stop, *, seed: int = 0, nodes: int | None = None
    ) -> Solution:
        upper, cost, integer = model.variable_data()
        highs = _with_rows(*model.row_bounds())
        _add(highs, cost, upper, model.matrix())
        whole = np.flatnonzero(integer)
        highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("random_seed", seed % 2**31)
        if nodes is not None:
            highs.setOptionValue("mip_max_nodes", nodes)
            for extra in _NOT_COUNTED_IN_NODES:
                highs.setOptionValue(extra, False)
        so_far = _Watch(highs, stop)

        if (ending := _run_in_thread(highs, stop)) is None:
            return Solution(Ending.STOPPED, so_far.values, so_far.bound)
        info = highs.getInfo()
        if ending is Ending.INFEASIBLE:
            return Solution(ending, None, math.inf)
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(highs.getSolution().col_value) if feasible else None
        if ending is Ending.OPTIMAL:
            return Solution(ending, values, info.objective_function_value)
        bound = info.mip_dual_bound if len(whole) else -math.inf
        return Solution(ending, values, bound)

    def linear_program(self, limits: Floats) -> solvers.LinearProgram:
        return _LinearProgram(limits)


class _Watch:
    """Interrupts a search at ``stop``, and keeps what it has reached."""

    def __init__(self, highs: highspy.Highs, stop: Stop) -> None:
        self.values: Floats | None = None
        self.bound = -math.inf
        self._stop = stop
        highs.cbMipInterrupt.subscribe(self._on_pause)
        highs.cbMipImprovingSolution.subscribe(self._on_solution)

    def _on_pause(self, event: highspy.HighsCallbackEvent) -> None:
        self.bound = event.data_out.mip_dual_bound
        event.interrupt(self._stop.expired)

    def _on_solution(self, event: highspy.HighsCallbackEvent) -> None:
        self.values = np.array(event.data_out.mip_solution)


class _LinearProgram(solvers.LinearProgram):
    def __init__(self, limits: Floats) -> None:
        self._no_lower = np.full(len(limits), -math.inf)
        self._highs = _with_rows(self._no_lower, limits)
        self._highs.setOptionValue("presolve", "off")
        # New columns leave the basis feasible, which suits the primal simplex.
        self._highs.setOptionValue("simplex_strategy", 4)

    def add(self, costs: Floats, columns: Columns) -> None:
        _add(self._highs, costs, np.full(len(costs), math.inf), columns)

    def drop(self, indices: Ints) -> None:
        self._highs.deleteCols(len(indices), indices)

    def set_limits(self, limits: Floats) -> None:
        for row, limit in enumerate(limits.tolist()):
            self._highs.changeRowBounds(row, -math.inf, limit)

    def solve(self, stop: Stop) -> Vertex | None:
        if _run(self._highs, stop) is not Ending.OPTIMAL:
            return None
        solution = self._highs.getSolution()
        values, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return Vertex(self._highs.getObjectiveValue(), values, duals)


def _with_rows(lower: Floats, upper: Floats) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    empty = np.empty(0, np.int32)
    highs.addRows(len(lower), lower, upper, 0, empty, empty, np.empty(0))
    return highs


def _add(highs: highspy.Highs, cost: Floats, upper: Floats, new: Columns) -> None:
    lower, entries = np.zeros(len(cost)), (new.starts[:-1], new.rows, new.values)
    status = highs.addCols(len(cost), cost, lower, upper, len(new.values), *entries)
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS rejected the model; {_ADVICE}")


def _run_in_thread(highs: highspy.Highs, stop: Stop) -> Ending | None:
    """Solve in a thread, and return None if it is still busy after ``stop``.

    Parts of the integer search run for seconds without checking the time limit.
    An abandoned thread ends at its next check.
    """
    executor = futures.ThreadPoolExecutor(1, "highs")
    run = executor.submit(_run, highs, stop)
    executor.shutdown(wait=False)
    while True:
        late = stop.expired
        if futures.wait([run], _GRACE_SECONDS).done:
            return run.result()
        if late:
            return None


def _run(highs: highspy.Highs, stop: Stop) -> Ending:
    # HiGHS compares its limit with the total time of all runs on this object.
    highs.setOptionValue("time_limit", highs.getRunTime() + stop.remaining)
    highs.run()
    status = highs.getModelStatus()
    if status not in _ENDINGS:
        what = highs.modelStatusToString(status)
        raise SolverError(f"HiGHS failed: {what}; {_ADVICE}")
    return _ENDINGS[status]

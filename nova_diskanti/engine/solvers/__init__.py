"""The interface of a solver plugin, the models that it is given, and loading one."""

import abc
import enum
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nova_diskanti.engine import plugins
from nova_diskanti.engine.arrays import Bools, Floats, Ints
from nova_diskanti.engine.stop import Stop


@dataclass(frozen=True)
class Columns:
    """A sparse matrix: column ``j`` is entries ``starts[j]:starts[j + 1]``."""

    starts: Ints
    rows: Ints
    values: Floats

    @classmethod
    def of(cls, rows: Ints, columns: Ints, values: Floats, width: int) -> "Columns":
        """Sort entries into columns. No row and column may be given twice."""
        kept = np.flatnonzero(values)
        order = kept[np.lexsort((rows[kept], columns[kept]))]
        starts = np.searchsorted(columns[order], np.arange(width + 1))
        return cls(starts, rows[order], values[order].astype(float))


class Model:
    """A minimisation over variables that are at least 0, built a block at a time."""

    def __init__(self) -> None:
        self.width = self.height = 0
        self._variables = [np.empty((3, 0))]
        self._rows = [np.empty((2, 0))]
        self._entries = [np.empty((3, 0))]

    def variables(
        self, upper: ArrayLike, cost: ArrayLike = 0, integer: bool = True
    ) -> Ints:
        """Add one variable for each upper bound; return indices of that shape."""
        self._variables.append(_block(upper, cost, integer))
        first, self.width = self.width, self.width + np.size(upper)
        return np.arange(first, self.width).reshape(np.shape(upper))

    def rows(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> Ints:
        """Add one empty row for each pair of bounds; return indices of that shape."""
        shape = np.broadcast(lower, upper).shape
        self._rows.append(_block(lower, upper))
        first, self.height = self.height, self.height + math.prod(shape)
        return np.arange(first, self.height).reshape(shape)

    def put(self, rows: ArrayLike, variables: ArrayLike, values: ArrayLike = 1) -> None:
        """Set coefficients. The arguments broadcast against each other."""
        block = _block(rows, variables, values)
        self._entries.append(block[:, block[2] != 0])

    def variable_data(self) -> tuple[Floats, Floats, Bools]:
        """Return each variable's upper bound, cost, and whether it is whole."""
        upper, cost, integer = np.hstack(self._variables)
        return upper, cost, integer > 0

    def row_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.hstack(self._rows)
        return lower, upper

    def matrix(self) -> Columns:
        rows, columns, values = np.hstack(self._entries)
        return Columns.of(rows.astype(int), columns.astype(int), values, self.width)


def _block(*arrays: ArrayLike) -> Floats:
    return np.array(np.broadcast_arrays(*arrays), dtype=float).reshape(len(arrays), -1)


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    #: The time or node limit was reached, or the search was cancelled.
    STOPPED = enum.auto()


@dataclass(frozen=True)
class Solution:
    """How a solve ended: the best values, if any, and a proven lower bound."""

    ending: Ending
    values: Floats | None
    bound: float


@dataclass(frozen=True)
class Vertex:
    """The optimum of a linear program.

    A column's reduced cost is its cost less ``duals`` times its entries.
    """

    objective: float
    values: Floats
    duals: Floats


class LinearProgram(abc.ABC):
    """A feasible LP with fixed rows, solved again from its last basis."""

    @abc.abstractmethod
    def add(self, costs: Floats, columns: Columns) -> None:
        """Append variables that have no upper bound."""

    @abc.abstractmethod
    def drop(self, indices: Ints) -> None:
        """Delete variables, given in rising order. The rest are renumbered."""

    @abc.abstractmethod
    def set_limits(self, limits: Floats) -> None:
        """Replace the right-hand sides."""

    @abc.abstractmethod
    def solve(self, stop: Stop) -> Vertex | None:
        """Return the optimum, or None if ``stop`` came first."""


class Solver(abc.ABC):
    """A plugin in the ``nova_diskanti.solvers`` namespace.

    It writes nothing to the terminal, and raises only SolverError.
    """

    @abc.abstractmethod
    def solve(
        self, model: Model, stop: Stop, *, seed: int = 0, nodes: int | None = None
    ) -> Solution:
        """Solve to a zero gap, visiting at most ``nodes`` nodes.

        A node limit, unlike a time limit, gives the same result on every run.
        """

    @abc.abstractmethod
    def linear_program(self, limits: Floats) -> LinearProgram:
        """Return ``min c x`` subject to ``A x <= limits``, with no columns yet."""


def load(name: str) -> Solver:
    """Return a solver by name. ``auto`` is Gurobi if fully licensed, else HiGHS."""
    solver: Solver = plugins.find("solver", _best() if name == "auto" else name)()
    return solver


@functools.cache
def _best() -> str:
    return "gurobi" if plugins.find("solver", "gurobi").is_usable() else "highs"

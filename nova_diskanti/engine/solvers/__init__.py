"""One thin adapter for each solver."""

import functools

from nova_diskanti.engine import plugins
from nova_diskanti.engine.solvers.base import (
    Columns,
    Ending,
    LinearProgram,
    Model,
    Solution,
    Solver,
    Vertex,
)

__all__ = [
    "Columns",
    "Ending",
    "LinearProgram",
    "Model",
    "Solution",
    "Solver",
    "Vertex",
    "load",
]


def load(name: str) -> Solver:
    """Return a solver by name. ``auto`` is Gurobi if fully licensed, else HiGHS."""
    solver: Solver = plugins.find("solver", _best() if name == "auto" else name)()
    return solver


@functools.cache
def _best() -> str:
    from nova_diskanti.engine.solvers import gurobi

    return "gurobi" if gurobi.fully_licensed() else "highs"

"""One thin adapter for each solver."""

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
    solver: Solver = plugins.find("solver", "highs" if name == "auto" else name)()
    return solver

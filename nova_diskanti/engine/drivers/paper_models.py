"""Building and solving the parts that the paper's models F1 and F2 share."""

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model
from nova_diskanti.exception import ModelTooLarge

#: HiGHS takes about a gigabyte for a model with this many coefficients.
MAX_COEFFICIENTS = 3_000_000


def too_large(name: str, size: str) -> ModelTooLarge:
    return ModelTooLarge(
        f"the {name} model would not fit in memory: {size}; use the comb driver"
    )


def add_host_costs(
    model: Model, cost: Floats, hosts: Ints, loads: Ints, big: int
) -> None:
    """Pay for a host if and only if one of its ``loads`` is chosen.

    These are the variables z, and constraints (9) and (10), or (14) and (15).
    """
    z = model.variables(np.ones(len(cost)), cost)
    only_if = model.rows(upper=np.zeros(len(cost)))
    model.put(only_if, z)
    model.put(only_if[hosts], loads, -1)
    if_any = model.rows(lower=np.zeros(len(cost)))
    model.put(if_any, z, big)
    model.put(if_any[hosts], loads, -1)


def solve(model: Model, best: Incumbent, search: Search) -> Ints | None:
    """Solve the model, record its size and bound, and return its best values."""
    best.stats.update(variables=model.width, constraints=model.height)
    if search.stop.expired:
        return None
    solution = search.solver.solve(model, search.stop, seed=search.seed)
    best.raise_bound(solution.bound)
    return None if solution.values is None else np.rint(solution.values).astype(int)

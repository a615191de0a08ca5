"""From a problem to a checked plan. Nothing here knows of Nova or of config."""

from collections.abc import Callable

from nova_diskanti.engine import plans
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.configurations.precompute import precompute
from nova_diskanti.engine.migration.planner import consolidate, drain
from nova_diskanti.engine.online.batches import in_batches
from nova_diskanti.engine.online.history import History
from nova_diskanti.engine.online.lookahead import Lookahead
from nova_diskanti.engine.search import Driver, Progress, Search
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Plan, Problem

__all__ = [
    "Catalog",
    "Driver",
    "History",
    "Lookahead",
    "Progress",
    "Search",
    "Stop",
    "consolidate",
    "drain",
    "in_batches",
    "precompute",
    "solve",
]


def solve(
    problem: Problem,
    stop: Stop,
    *,
    driver: str = "comb",
    solver: str = "auto",
    seed: int = 0,
    catalog: Catalog | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Plan:
    """Return the best valid plan that the driver finds before ``stop``.

    Pass the same ``catalog`` to every call, to list configurations only once.
    """
    return plans.solve(
        problem, driver, Search.of(stop, seed, solver, catalog, on_progress)
    )

"""From a problem to a checked plan. Start reading at ``solve.py``."""

from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.configurations.listing import precompute
from nova_diskanti.engine.migration.planner import consolidate, drain
from nova_diskanti.engine.online.batches import in_batches
from nova_diskanti.engine.online.history import History
from nova_diskanti.engine.online.lookahead import Lookahead
from nova_diskanti.engine.search import Driver, Progress, Search
from nova_diskanti.engine.solve import solve
from nova_diskanti.engine.stop import Stop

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

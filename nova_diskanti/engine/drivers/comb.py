"""The default driver as a plugin. The method itself is in ``engine/solve.py``."""

from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solve import comb


class Comb(PackingDriver):
    def improve(self, best: Incumbent, search: Search) -> None:
        comb(best, search)

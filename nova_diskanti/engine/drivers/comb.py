"""The default driver: the paper's COMB, aggregated, with column generation."""

from nova_diskanti.engine.comb import rounds
from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search


class Comb(PackingDriver):
    def improve(self, best: Incumbent, search: Search) -> None:
        rounds.improve(best, search)

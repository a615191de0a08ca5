"""The base class of the four built-in drivers."""

import abc

from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Driver, Search
from nova_diskanti.engine.solve import admit_and_pack
from nova_diskanti.model import Plan, Problem


class PackingDriver(Driver):
    """Admits requests in order, then looks for the cheapest packing of those."""

    @abc.abstractmethod
    def improve(self, best: Incumbent, search: Search) -> None:
        """Offer packings of ``best.task`` to ``best``, and prove bounds on it."""

    def solve(self, problem: Problem, search: Search) -> Plan:
        return admit_and_pack(problem, search, self.improve)

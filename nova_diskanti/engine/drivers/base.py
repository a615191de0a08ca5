"""What the four built-in drivers share: all but the search itself."""

import abc
import dataclasses
import itertools
import time

from nova_diskanti.engine import plans
from nova_diskanti.engine.packing.admission import Admission
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Driver, Progress, Search
from nova_diskanti.model import Plan, Problem, Unplaced


class PackingDriver(Driver):
    """Admits requests in order, then looks for the cheapest packing of those."""

    @abc.abstractmethod
    def improve(self, best: Incumbent, search: Search) -> None:
        """Offer packings of ``best.task`` to ``best``, and prove bounds on it."""

    def solve(self, problem: Problem, search: Search) -> Plan:
        started = time.monotonic()
        fleet = Fleet(problem)
        # Writing out and checking a plan takes a few times what reading in does.
        seconds = search.stop.remaining - 5 * (time.monotonic() - started)
        search = search.within(seconds, search.stop.patience)
        # No one request may use up everyone's time, nor all of them the cost's.
        hasty = search.within(0.9 * seconds, patience=1)
        admission = Admission(fleet, lambda b: self.improve(b, hasty), hasty.stop)
        encoding = Encoding(fleet, admission.admitted)

        def report(best: Incumbent) -> None:
            search.report(Progress(*map(encoding.total, (best.cost, best.bound))))

        best = Incumbent(encoding.task, encoding.encode(admission.spots), report)
        best.prove(volume_bound(encoding.task))
        if admission.admitted:
            self.improve(best, search)

        plan = plans.assemble(
            problem,
            fleet.placements(encoding.decode(best.packing.loads)),
            itertools.starmap(Unplaced, admission.refused.items()),
            encoding.total(best.cost),
            encoding.total(best.cost if best.settled else best.bound),
            refusals_proven=admission.proven,
        )
        return dataclasses.replace(plan, stats=best.stats)

"""What the four built-in drivers share: all but the search itself."""

import abc
import dataclasses
import itertools
from collections.abc import Iterator

from nova_diskanti.engine.admission import Admission
from nova_diskanti.engine.bounds import volume_bound
from nova_diskanti.engine.encoding import Encoding
from nova_diskanti.engine.fleet import Fleet, Spot
from nova_diskanti.engine.packing import Incumbent
from nova_diskanti.engine.search import Driver, Progress, Search
from nova_diskanti.model import Placement, Plan, Problem, Status, Unplaced


class PackingDriver(Driver):
    """Admits requests in order, then looks for the cheapest packing of those."""

    @abc.abstractmethod
    def improve(self, best: Incumbent, search: Search) -> None:
        """Offer packings of ``best.task`` to ``best``, and prove bounds on it."""

    def solve(self, problem: Problem, search: Search) -> Plan:
        fleet = Fleet(problem)
        # No one request may use up everyone's time, nor all of them the cost's.
        hasty = dataclasses.replace(search, stop=search.stop.share(0.9), patience=1)
        admission = Admission(fleet, lambda b: self.improve(b, hasty), hasty.stop)
        encoding = Encoding(fleet, admission.admitted)

        def report(best: Incumbent) -> None:
            search.report(Progress(*map(encoding.total, (best.cost, best.bound))))

        best = Incumbent(encoding.task, encoding.encode(admission.spots), report)
        best.prove(volume_bound(encoding.task))
        if admission.admitted:
            self.improve(best, search)

        cost = encoding.total(best.cost)
        return Plan(
            Status.OPTIMAL if best.settled and admission.proven else Status.FEASIBLE,
            cost,
            cost if best.settled else encoding.total(best.bound),
            tuple(_placements(fleet, encoding.decode(best.packing))),
            tuple(itertools.starmap(Unplaced, sorted(admission.refused.items()))),
            best.stats,
        )


def _placements(fleet: Fleet, spots: list[Spot]) -> Iterator[Placement]:
    """Name each new instance after its flavor, avoiding the names in use."""
    problem = fleet.problem
    taken = {instance.name for instance in problem.instances}
    numbers = {flavor: itertools.count(1) for flavor in problem.flavors}
    for request, host, disks in sorted(spots):
        flavor = problem.requests[request].flavor
        while (name := f"{flavor}-{next(numbers[flavor])}") in taken:
            pass
        taken.add(name)
        yield Placement(name, request, fleet.names[host], disks)

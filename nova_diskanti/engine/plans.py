"""Building a Plan from placements and refusals."""

import dataclasses
import itertools
from collections.abc import Iterable

from nova_diskanti.model import Placement, Plan, Problem, Status, Unplaced


def assemble(
    problem: Problem,
    placements: Iterable[Placement],
    unplaced: Iterable[Unplaced],
    cost: float,
    bound: float,
    *,
    refusals_proven: bool = False,
) -> Plan:
    """Return a plan with its instances named by flavor, optimal only if proven so."""
    taken = {instance.name for instance in problem.instances}
    numbers = {flavor: itertools.count(1) for flavor in problem.flavors}
    named = []
    for placement in sorted(placements, key=lambda placement: placement.request):
        flavor = problem.requests[placement.request].flavor
        while (name := f"{flavor}-{next(numbers[flavor])}") in taken:
            pass
        taken.add(name)
        named.append(dataclasses.replace(placement, instance=name))
    refused = tuple(sorted(unplaced, key=lambda entry: entry.request))
    proven = bound >= cost and (refusals_proven or not refused)
    status = Status.OPTIMAL if proven else Status.FEASIBLE
    return Plan(status, cost, min(bound, cost), tuple(named), refused)

"""From a batch to picks that Nova's rules accept: solve, replay, solve the rest."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalties
from nova_diskanti.model import Plan, Problem
from nova_diskanti.scheduler.problem_builder import ProblemBuilder
from nova_diskanti.scheduler.tentative_plan import PlanInputs, TentativePlan

Solve = Callable[[Problem, Penalties], Plan]


@dataclass
class Result:
    """A tentative plan with every request in full, but for those ``refused``."""

    tentative: TentativePlan
    refused: dict[Request, str] = field(default_factory=dict)
    weights_applied: bool = False


def plan(inputs: PlanInputs, requests: Sequence[Request], solve: Solve) -> Result:
    """Place the requests, using weights only where that refuses no request."""
    weighted = _place(Result(TentativePlan(inputs)), requests, solve, use_weights=True)
    if not (weighted.refused and weighted.weights_applied):
        return weighted
    unweighted = _place(
        Result(TentativePlan(inputs)), requests, solve, use_weights=False
    )
    displaced = [r for r in weighted.refused if r not in unweighted.refused]
    if not displaced:
        return weighted
    rest = [request for request in requests if request not in displaced]
    for use_weights in (True, False):
        mixed = _place(Result(TentativePlan(inputs)), displaced, solve, use_weights)
        mixed = _place(mixed, rest, solve, use_weights=True)
        if mixed.refused.keys() <= unweighted.refused.keys():
            return mixed
    return unweighted


def _place(
    result: Result, requests: Sequence[Request], solve: Solve, use_weights: bool
) -> Result:
    """Extend a result until each of the requests is placed or refused.

    This ends: every round adds a pick, splits a request, bars a node or refuses a
    request, and picks are only taken back along with one of the last two.
    """
    piecemeal: set[Request] = set()
    while waiting := [
        r for r in requests if result.tentative.missing(r) and r not in result.refused
    ]:
        builder = ProblemBuilder(result.tentative, waiting, use_weights, piecemeal)
        taken, rejected, reasons = _replay(result.tentative, builder, solve)
        # Penalties apply once the driver has admitted requests, so they can cost one
        # its place only in a later round.
        result.weights_applied |= bool(
            builder.confined or (rejected and builder.penalties)
        )
        if rejected:
            # The plan was not carried out, so its refusals prove nothing.
            if not taken:
                request, node = rejected[0]
                _bar(result, request, [node])
            continue
        for request, reason in reasons.items():
            if request in builder.confined:
                if request.policy == "affinity":
                    # It cannot be split, so it goes on to the next best nodes.
                    posed = builder.problem.requests[builder.owners.index(request)]
                    _bar(result, request, posed.hosts or ())
                    continue
                if request not in piecemeal:
                    piecemeal.add(request)
                    continue
                if taken:
                    continue
            if not (picks := result.tentative.picks[request]):
                result.refused[request] = reason
                continue
            # Part of it was placed. Free that capacity before refusing others.
            result.tentative = result.tentative.without(request)
            if request.policy == "affinity":
                _bar(result, request, [picks[0].node])
            else:
                result.refused[request] = reason
            break
    return result


def _replay(
    tentative: TentativePlan, builder: ProblemBuilder, solve: Solve
) -> tuple[int, list[tuple[Request, str]], dict[Request, str]]:
    """Solve, and return the number of picks taken, those rejected, and refusals."""
    if not builder.problem.hosts:
        reason = "Placement, the filters and the server group leave no host"
        return 0, [], dict.fromkeys(builder.owners, reason)
    answer = solve(builder.problem, builder.penalties)
    taken, rejected = 0, []
    for placement in sorted(answer.placements, key=lambda p: p.request):
        request = builder.owners[placement.request]
        if tentative.take(request, placement.host, placement.disks):
            taken += 1
        else:
            rejected.append((request, placement.host))
    unplaced = sorted(answer.unplaced, key=lambda entry: entry.request)
    return taken, rejected, {builder.owners[e.request]: e.reason for e in unplaced}


def _bar(result: Result, request: Request, nodes: Iterable[str]) -> None:
    inputs = result.tentative.inputs
    barred = {**inputs.barred, request: {*nodes, *inputs.barred.get(request, ())}}
    result.tentative.inputs = dataclasses.replace(inputs, barred=barred)

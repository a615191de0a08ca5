"""From a batch to picks that Nova's rules accept: solve, replay, solve the rest."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from nova_diskanti.engine.online.penalties import Penalties
from nova_diskanti.model import Plan, Problem
from nova_diskanti.scheduler.question import Question
from nova_diskanti.scheduler.request import Demand
from nova_diskanti.scheduler.tentative_plan import Draft, Ground

Solve = Callable[[Problem, Penalties], Plan]


@dataclass
class Outcome:
    """A draft that holds every demand in full, but for those ``refused``."""

    draft: Draft
    refused: dict[Demand, str] = field(default_factory=dict)
    wished: bool = False


def plan(ground: Ground, demands: Sequence[Demand], solve: Solve) -> Outcome:
    """Place the demands, heeding weights only where that refuses no one."""
    wishful = _place(Outcome(Draft(ground)), demands, solve, wishes=True)
    if not (wishful.refused and wishful.wished):
        return wishful
    plain = _place(Outcome(Draft(ground)), demands, solve, wishes=False)
    crowded_out = [d for d in wishful.refused if d not in plain.refused]
    if not crowded_out:
        return wishful
    rest = [demand for demand in demands if demand not in crowded_out]
    for wishes in (True, False):
        mixed = _place(Outcome(Draft(ground)), crowded_out, solve, wishes)
        mixed = _place(mixed, rest, solve, wishes=True)
        if mixed.refused.keys() <= plain.refused.keys():
            return mixed
    return plain


def _place(
    outcome: Outcome, demands: Sequence[Demand], solve: Solve, wishes: bool
) -> Outcome:
    """Extend an outcome until each of the demands is placed or refused.

    This ends: every round adds a pick, splits a demand, bars a node or refuses a
    demand, and picks are only taken back along with one of the last two.
    """
    piecemeal: set[Demand] = set()
    while waiting := [
        d for d in demands if outcome.draft.missing(d) and d not in outcome.refused
    ]:
        question = Question(outcome.draft, waiting, wishes, piecemeal)
        taken, vetoed, reasons = _replay(outcome.draft, question, solve)
        # Penalties apply once the driver has admitted requests, so they can cost one
        # its place only in a later round.
        outcome.wished |= bool(question.confined or (vetoed and question.penalties))
        if vetoed:
            # The plan was not carried out, so its refusals prove nothing.
            if not taken:
                demand, node = vetoed[0]
                _bar(outcome, demand, [node])
            continue
        for demand, reason in reasons.items():
            if demand in question.confined:
                if demand.policy == "affinity":
                    # It cannot be split, so it goes on to the next best nodes.
                    request = question.problem.requests[question.owners.index(demand)]
                    _bar(outcome, demand, request.hosts or ())
                    continue
                if demand not in piecemeal:
                    piecemeal.add(demand)
                    continue
                if taken:
                    continue
            if not (picks := outcome.draft.picks[demand]):
                outcome.refused[demand] = reason
                continue
            # Part of it was placed. Give that room back before judging the others.
            outcome.draft = outcome.draft.without(demand)
            if demand.policy == "affinity":
                _bar(outcome, demand, [picks[0].node])
            else:
                outcome.refused[demand] = reason
            break
    return outcome


def _replay(
    draft: Draft, question: Question, solve: Solve
) -> tuple[int, list[tuple[Demand, str]], dict[Demand, str]]:
    """Solve, and return how many picks the draft took, its vetoes, and refusals."""
    if not question.problem.hosts:
        reason = "Placement, the filters and the server group leave no host"
        return 0, [], dict.fromkeys(question.owners, reason)
    answer = solve(question.problem, question.penalties)
    taken, vetoed = 0, []
    for placement in sorted(answer.placements, key=lambda p: p.request):
        demand = question.owners[placement.request]
        if draft.take(demand, placement.host, placement.disks):
            taken += 1
        else:
            vetoed.append((demand, placement.host))
    unplaced = sorted(answer.unplaced, key=lambda entry: entry.request)
    return taken, vetoed, {question.owners[e.request]: e.reason for e in unplaced}


def _bar(outcome: Outcome, demand: Demand, nodes: Iterable[str]) -> None:
    ground = outcome.draft.ground
    barred = {**ground.barred, demand: {*nodes, *ground.barred.get(demand, ())}}
    outcome.draft.ground = dataclasses.replace(ground, barred=barred)

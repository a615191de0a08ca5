"""From a batch to picks that Nova's rules accept: solve, replay, solve the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from nova_diskanti.model import Plan, Problem
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Draft, Ground
from nova_diskanti.scheduler.question import Question

Solve = Callable[[Problem], Plan]


@dataclass
class Outcome:
    """A draft that holds every demand in full, but for those ``refused``."""

    draft: Draft
    refused: dict[Demand, str] = field(default_factory=dict)
    wished: bool = False


def plan(ground: Ground, demands: Sequence[Demand], solve: Solve) -> Outcome:
    """Place the demands, granting wishes only where that refuses no one."""
    wishful = _place(Outcome(Draft(ground)), demands, solve, wishes=True)
    if not (wishful.refused and wishful.wished):
        return wishful
    plain = _place(Outcome(Draft(ground)), demands, solve, wishes=False)
    crowded_out = [d for d in wishful.refused if d not in plain.refused]
    if not crowded_out:
        return wishful
    mixed = _place(Outcome(Draft(ground)), crowded_out, solve, wishes=False)
    rest = [demand for demand in demands if demand not in crowded_out]
    mixed = _place(mixed, rest, solve, wishes=True)
    return mixed if mixed.refused.keys() <= plain.refused.keys() else plain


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
        outcome.wished |= bool(question.confined)
        taken, vetoed, reasons = _replay(outcome.draft, question, solve)
        if vetoed:
            # The plan was not carried out, so its refusals prove nothing.
            if not taken:
                _bar(outcome, *vetoed[0])
            continue
        for demand, reason in reasons.items():
            if demand in question.confined:
                if demand not in piecemeal and demand.policy != "affinity":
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
                _bar(outcome, demand, picks[0].node)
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
    answer = solve(question.problem)
    taken, vetoed = 0, []
    for placement in sorted(answer.placements, key=lambda p: p.request):
        demand = question.owners[placement.request]
        if draft.take(demand, placement.host, placement.disks):
            taken += 1
        else:
            vetoed.append((demand, placement.host))
    unplaced = sorted(answer.unplaced, key=lambda entry: entry.request)
    return taken, vetoed, {question.owners[e.request]: e.reason for e in unplaced}


def _bar(outcome: Outcome, demand: Demand, node: str) -> None:
    ground = outcome.draft.ground
    barred = {**ground.barred, demand: {node, *ground.barred.get(demand, ())}}
    outcome.draft.ground = dataclasses.replace(ground, barred=barred)

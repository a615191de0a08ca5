"""A plan, a consolidation or a cloud as one self-contained HTML page.

The pages are ASCII, so they are right whatever encoding they are written in.
"""

from collections.abc import Mapping

from nova_diskanti.files.moves import drive_moves, kept_on, steps
from nova_diskanti.files.plan import refusals
from nova_diskanti.files.report import hosts
from nova_diskanti.files.report.page import render
from nova_diskanti.model import Consolidation, Ledger, Plan, Problem, Stay


def cloud_html(problem: Problem) -> str:
    """Return a page of the hosts and what runs on them. Requests are left out."""
    return render("cloud.html", hosts.running(problem), cost=Ledger(problem).cost)


def plan_html(problem: Problem, plan: Plan, *, greedy: Plan | None = None) -> str:
    """Return a page of the cloud as the plan leaves it.

    ``greedy`` is that driver's plan for the same problem. The saving is counted
    against it, if it places the same requests.
    """
    refused = {entry.request for entry in plan.unplaced}
    return render(
        "plan.html",
        hosts.placed(problem, plan),
        plan=plan,
        greedy=greedy,
        comparable=greedy and {entry.request for entry in greedy.unplaced} == refused,
        paid=Ledger(problem).cost,
        asked=sum(request.count for request in problem.requests),
        refusals=refusals(problem, plan),
    )


def moves_html(
    problem: Problem,
    plan: Consolidation,
    *,
    drain: tuple[str, str | None] | None = None,
    names: Mapping[str, str] | None = None,
) -> str:
    """Return a page of the moves, and of the cloud as they leave it.

    ``drain`` is the host being drained, and the drive if it is only that. ``names``
    gives what to call instances, where the problem knows them only by an ID.
    """
    called = {i.name: (names or {}).get(i.name, i.name) for i in problem.instances}
    return render(
        "moves.html",
        hosts.moved(problem, plan, called),
        plan=plan,
        drain=drain,
        steps=[(called[name], *rest) for name, *rest in steps(problem, plan)],
        drive_moves=drive_moves(plan),
        stays=kept_on(
            Stay(called.get(s.instance, s.instance), s.host, s.reason)
            for s in plan.stays
        ),
    )

"""From a reading of the cloud and a goal to a plan."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import nova.conf

from nova_diskanti import engine
from nova_diskanti.consolidator import filter_replay, weights
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.model import Consolidation, Limits, Problem, Status, Stay
from nova_diskanti.model.check import same_cost

CONF = nova.conf.CONF

_LIMITS = ("max_moves", "max_gb", "min_gain", "headroom", "spare_hosts")
#: How often a plan is made anew for what Nova's filters would refuse. Beyond that,
#: each move's last check finds it.
_CORRECTIONS = 8


@dataclass(frozen=True)
class Goal:
    """What a pass is for. Its limits, scope, seconds and solver override options.

    ``drain`` is a host, and a drive's ID or provider if only that is to be emptied.
    A drain takes no limit from the options, which are there to curb routine passes.
    """

    apply: bool = False
    limits: Mapping[str, Any] = field(default_factory=dict)
    scope: str | None = None
    drain: tuple[str, str | None] | None = None
    seconds: float | None = None
    solver: str | None = None
    seed: int = 0


def read(reader: Reader, goal: Goal) -> Reading:
    options = CONF.diskanti_consolidator
    return reader.read(
        cold=options.cold_migration,
        cooldown=0 if goal.drain else options.cooldown,
        scope=goal.scope or (None if goal.drain else options.scope),
        drain=bool(goal.drain),
    )


def limits_of(cloud: Reading, goal: Goal) -> Limits:
    given = {} if goal.drain else {n: CONF.diskanti_consolidator[n] for n in _LIMITS}
    given |= {**goal.limits, "scope": cloud.scope, "apart": cloud.apart}
    return Limits(**given)


def first_plan(
    cloud: Reading, problems: Sequence[Problem], goal: Goal, limits: Limits
) -> tuple[Consolidation, bool]:
    """Return the first plan that has moves, and whether it is of the last problem."""
    for problem in problems[:-1]:
        if (plan := _plan(cloud, problem, goal, limits)).moves:
            return plan, False
    return _plan(cloud, problems[-1], goal, limits), True


def drive_index(cloud: Reading, host: str, wanted: str | None) -> int | None:
    """Return the index of the drive with that ID or provider, if one is named."""
    if host not in cloud.nodes and cloud.unread_cells:
        raise DiskantiError(
            f"host {host!r} is in no cell that answers, and "
            f"{', '.join(cloud.unread_cells)} cannot be read; restore that database"
        )
    if host not in cloud.nodes:
        raise DiskantiError(f"unknown host {host!r}{suggestion(host, cloud.nodes)}")
    if wanted is None:
        return None
    known = cloud.nodes[host].tree.drives
    for index, drive in enumerate(known):
        if wanted in (drive.id, drive.uuid):
            return index
    ids = ", ".join(drive.id for drive in known) or "none"
    raise DiskantiError(f"host {host!r} has no drive {wanted!r}; it has {ids}")


def _plan(
    cloud: Reading, problem: Problem, goal: Goal, limits: Limits
) -> Consolidation:
    first = plan = _solve(cloud, problem, goal, limits)
    known: dict[frozenset[str], dict[str, int]] = {}
    for _ in range(_CORRECTIONS):
        if not (refused := cloud.refusals(plan.moves)):
            break
        for members, most in refused.items():
            known.setdefault(members, {}).update(most)
        plan = _solve(cloud, filter_replay.capped(problem, known), goal, limits)
    if plan is first:
        return plan
    # More may have been ruled out than had to be, so only the first bound is proven.
    if same_cost(plan.cost, first.bound):
        return dataclasses.replace(plan, status=Status.OPTIMAL, bound=plan.cost)
    return dataclasses.replace(plan, status=Status.FEASIBLE, bound=first.bound)


def _solve(
    cloud: Reading, problem: Problem, goal: Goal, limits: Limits
) -> Consolidation:
    options = CONF.diskanti_consolidator
    stop = engine.Stop(options.plan_seconds if goal.seconds is None else goal.seconds)
    solver, seed = goal.solver or CONF.diskanti.solver, goal.seed
    if goal.drain is None:
        problem = weights.restricted(cloud, problem)
        return engine.consolidate(problem, stop, limits, solver=solver, seed=seed)
    host, drive = goal.drain[0], drive_index(cloud, *goal.drain)

    def drain(posed: Problem) -> Consolidation:
        return engine.drain(posed, host, stop, drive, limits, solver=solver, seed=seed)

    plan = weights.drain(cloud, problem, host, drain)
    why = "its records cannot be read; the log has the cause"
    unread = tuple(Stay(uuid, host, why) for uuid in cloud.nodes[host].unread or ())
    return dataclasses.replace(plan, stays=plan.stays + unread)

"""From a reading of the cloud and a goal to a plan."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import nova.conf

from nova_diskanti import engine
from nova_diskanti.collector.records import Drive
from nova_diskanti.consolidator import drive_drain, filter_replay, weights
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

    ``drain`` is a host, and one of its drives if only that is to be emptied.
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
    cloud = reader.read(
        cold=options.cold_migration,
        cooldown=0 if goal.drain else options.cooldown,
        scope=goal.scope or (None if goal.drain else options.scope),
        drain=bool(goal.drain),
    )
    if goal.drain is None:
        return cloud
    host, drive = goal.drain
    _check_host(cloud, host)
    return cloud if drive is None else drive_drain.with_drive_moves(cloud, host)


def limits_of(cloud: Reading, goal: Goal) -> Limits:
    given = {} if goal.drain else {n: CONF.diskanti_consolidator[n] for n in _LIMITS}
    given |= {**goal.limits, "scope": cloud.scope, "apart": cloud.apart}
    return Limits(**given, drive_moves=cloud.drive_moves - cloud.drive_refusals.keys())


def first_plan(
    cloud: Reading, problems: Sequence[Problem], goal: Goal, limits: Limits
) -> tuple[Consolidation, bool]:
    """Return the first plan that has moves, and whether it is of the last problem."""
    for problem in problems[:-1]:
        if (plan := _plan(cloud, problem, goal, limits)).moves:
            return plan, False
    return _plan(cloud, problems[-1], goal, limits), True


def drained_drive(cloud: Reading, goal: Goal) -> tuple[str, Drive] | None:
    """Return the host and drive of a goal that is to empty one drive."""
    host, wanted = goal.drain or ("", None)
    return None if wanted is None else (host, drive_drain.find(cloud, host, wanted))


def _check_host(cloud: Reading, host: str) -> None:
    if host not in cloud.nodes and cloud.unread_cells:
        raise DiskantiError(
            f"host {host!r} is in no cell that answers, and "
            f"{', '.join(cloud.unread_cells)} cannot be read; restore that database"
        )
    if host not in cloud.nodes:
        raise DiskantiError(f"unknown host {host!r}{suggestion(host, cloud.nodes)}")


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
    host, drained = goal.drain[0], drained_drive(cloud, goal)
    drive = cloud.nodes[host].tree.drives.index(drained[1]) if drained else None

    def drain(posed: Problem) -> Consolidation:
        return engine.drain(posed, host, stop, drive, limits, solver=solver, seed=seed)

    plan = weights.drain(cloud, problem, host, drain)
    why = "its records cannot be read; the log has the cause"
    unread = tuple(Stay(uuid, host, why) for uuid in cloud.nodes[host].unread or ())
    plan = dataclasses.replace(plan, stays=plan.stays + unread)
    return drive_drain.explained(cloud, plan, *drained) if drained else plan

"""Consolidation of a scattered cloud, and periodic passes over a changing one."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import process, replay, traces
from benchmarks.cases import Case
from benchmarks.generate import Document
from benchmarks.least_used import empty_least_used
from nova_diskanti import engine
from nova_diskanti.model import Consolidation, Move, Problem, Status, check_moves
from nova_diskanti.model.moves import copied_gb

#: Hours between the replay's passes, and the seconds that each may plan for.
PASS_HOURS, PASS_SECONDS = 6, 5

PLANNERS: dict[str, Callable[[Problem], Consolidation] | None] = {
    "none": None,
    "least used": empty_least_used,
    "consolidate": lambda now: engine.consolidate(now, engine.Stop(PASS_SECONDS)),
}


def scattered(case: Case, limit: float) -> Document:
    """Return the figures of the whole command and of the baseline on one case."""
    started = time.monotonic()
    baseline = empty_least_used(case.problem)
    seconds = round(time.monotonic() - started, 2)
    return {
        "consolidate": _command(case, limit),
        "least used": _checked(case, baseline) | {"seconds": seconds},
    }


def passes(problem: Problem, scheduler: Callable[[], replay.Scheduler]) -> Document:
    """Replay one daily trace with each planner's passes, and with none."""
    arrivals, row = traces.daily(problem, seed=0), {}
    for name, planner in PLANNERS.items():
        cloud = replay.Cloud(problem, scheduler())
        row[name] = _replayed(cloud, arrivals, planner)
    return row


def _replayed(
    cloud: replay.Cloud,
    arrivals: list[traces.Arrival],
    planner: Callable[[Problem], Consolidation] | None,
) -> Document:
    copied: list[int] = []

    def on_the_hour(hour: int) -> None:
        if planner and hour % PASS_HOURS == 0:
            now = cloud.problem
            plan = planner(now)
            check_moves(now, plan)
            copied.extend(_gigabytes(now, plan))
            for move in plan.moves:
                cloud.move(move)

    bill = replay.billed(cloud, arrivals, traces.HOURS, on_the_hour)
    return bill | {"arrivals": len(arrivals), "moves": len(copied), "gb": sum(copied)}


def _command(case: Case, limit: float) -> Document:
    program = Path(sys.executable).with_name("nova-diskanti")
    flags = ("--format=json", f"--time-limit={limit}")
    done = process.run((program, "consolidate", case.path, *flags), 2 * limit + 2)
    if done.status:
        raise RuntimeError(f"no plan for {case.name}: {done.stderr}")
    printed = json.loads(done.stdout)
    moves = tuple(
        Move(move["instance"], move["from"], move["to"], tuple(move["disks"]))
        for move in printed["moves"]
    )
    before, cost, bound = (printed[key] for key in ("cost_before", "cost", "bound"))
    plan = Consolidation(Status(printed["status"]), before, cost, bound, moves)
    return _checked(case, plan) | done.spent


def _checked(case: Case, plan: Consolidation) -> Document:
    check_moves(case.problem, plan)
    if plan.bound > case.known["optimum"] + 1e-6:
        raise RuntimeError(f"{case.name}: {plan.bound} is not a lower bound")
    return {
        "cost_before": plan.cost_before,
        "cost": plan.cost,
        "moves": len(plan.moves),
        "gb": sum(_gigabytes(case.problem, plan)),
    }


def _gigabytes(problem: Problem, plan: Consolidation) -> list[int]:
    """Return the size of the disks that each move copies."""
    flavors = {i.name: problem.flavors[i.flavor] for i in problem.instances}
    drives, sizes = {i.name: i.disks for i in problem.instances}, []
    for move in plan.moves:
        sizes.append(copied_gb(flavors[move.instance], drives[move.instance], move))
        drives[move.instance] = move.disks
    return sizes

"""The check that every plan passes before anything acts on it."""

import math
from collections import Counter

from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model.ledger import Ledger
from nova_diskanti.model.moves import Consolidation
from nova_diskanti.model.plan import Placement, Plan, Status
from nova_diskanti.model.problem import Instance, Problem


def check(problem: Problem, plan: Plan) -> None:
    """Raise InvalidPlan, naming the first rule that the plan breaks."""
    placed = Counter(placement.request for placement in plan.placements)
    refused = {entry.request for entry in plan.unplaced}
    if unknown := (placed.keys() | refused) - set(range(len(problem.requests))):
        raise InvalidPlan(f"the problem has no request {min(unknown)}")
    for index, request in enumerate(problem.requests):
        wanted = 0 if index in refused else request.count
        if placed[index] != wanted:
            raise InvalidPlan(
                f"request {index}: {placed[index]} instances are placed, not {wanted}"
            )

    ledger = Ledger(problem)
    for placement in plan.placements:
        hosts = problem.requests[placement.request].hosts
        if hosts is not None and placement.host not in hosts:
            raise InvalidPlan(
                f"instance {placement.instance} is on host {placement.host}, "
                "which its request does not allow"
            )
        ledger.add(as_instance(problem, placement))

    _check_cost(plan, ledger)


def check_moves(problem: Problem, plan: Consolidation) -> None:
    """Replay the moves, and raise InvalidPlan at the first that breaks a rule."""
    ledger = Ledger(problem)
    running = {instance.name: instance for instance in problem.instances}
    for move in plan.moves:
        if move.instance not in running:
            raise InvalidPlan(f"the problem has no instance {move.instance}")
        running[move.instance] = ledger.move(running[move.instance], move)
    _check_cost(plan, ledger)


def _check_cost(plan: Plan | Consolidation, ledger: Ledger) -> None:
    if not same_cost(plan.cost, ledger.cost):
        raise InvalidPlan(f"the cost is {ledger.cost}, but the plan says {plan.cost}")
    if plan.bound > plan.cost:
        raise InvalidPlan(f"the bound {plan.bound} is above the cost {plan.cost}")
    if plan.status is Status.OPTIMAL and not same_cost(plan.bound, plan.cost):
        raise InvalidPlan("the status is optimal, but the bound is below the cost")


def as_instance(problem: Problem, placement: Placement) -> Instance:
    """Return the running instance that a placement becomes."""
    request = problem.requests[placement.request]
    name, host, disks = placement.instance, placement.host, placement.disks
    return Instance(name, request.flavor, host, disks, request.group)


def same_cost(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)

"""Consolidating a cloud, and draining a host."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterator

from nova_diskanti.engine.migration import exhaustive
from nova_diskanti.engine.migration.chains import Chains
from nova_diskanti.engine.migration.choice import Choice
from nova_diskanti.engine.migration.evacuation import evacuate
from nova_diskanti.engine.migration.layout import Layout
from nova_diskanti.engine.search import Progress, Search
from nova_diskanti.engine.solve import run_driver
from nova_diskanti.engine.stop import Stop
from nova_diskanti.exception import InvalidProblem, suggestion
from nova_diskanti.model import (
    Consolidation,
    Ledger,
    Limits,
    Move,
    Problem,
    Request,
    Status,
    Stay,
    check_moves,
)
from nova_diskanti.model.check import same_cost

_NO_LIMITS = Limits()
#: The shares of capacity to leave spare, tried in turn until a packing succeeds.
_SLACKS = (0, 0.004, 0.012, 0.03, 0.08, 0.2)


def consolidate(
    problem: Problem,
    stop: Stop,
    limits: Limits = _NO_LIMITS,
    *,
    solver: str = "auto",
    seed: int = 0,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Consolidation:
    """Return moves to the lowest cost found, then the fewest, then the least GB.

    Passes repeat until one gains nothing. Each depends on the layout alone, so
    consolidating the result again moves nothing, unless a limit ended this.
    """
    layout = Layout(problem, limits)
    bound = layout.cost
    if any(not layout.holds(instance) for instance in layout.instances()):
        bound = Choice(layout, Search.of(stop, seed, solver, None)).bound()
    while not (stop.expired or _meets(layout.cost, bound)):
        on_progress(Progress(layout.cost, bound))
        length = len(layout.moves)
        if _improve(layout, bound, Search.of(stop, seed, solver, None)):
            bound = layout.cost if limits == _NO_LIMITS else bound
            break
        if len(layout.moves) == length:
            break
    _shorten(layout)
    stays = [
        Stay(instance.name, instance.host, reason)
        for instance in layout.instances()
        if (reason := layout.holds(instance))
    ]
    return _result(layout, bound, stays)


def _improve(layout: Layout, bound: float, search: Search) -> bool:
    """Make one pass. Return whether it saw every layout that can be reached."""
    start, rank = len(layout.moves), layout.rank
    best: list[Move] = []
    for _ in _openings(layout, search):
        if not _meets(layout.cost, bound):
            Chains(layout, search.stop).skim()
        if layout.beats(rank):
            best, rank = layout.moves[start:], layout.rank
        layout.undo(start)

    layout.redo(best)
    if not _meets(layout.cost, bound):
        chains = Chains(layout, search.stop)
        chains.sweep()
        chains.follow_rates()
    rank = layout.rank
    best = layout.undo(start)
    better, certain = exhaustive.search(layout, rank, bound * (1 + 1e-9), search.stop)
    layout.redo(better or best)
    return certain


def _openings(layout: Layout, search: Search) -> Iterator[None]:
    """Make each way of beginning a pass in turn, for the caller to judge and undo.

    The first is to do nothing: where hosts strand much, pooling them misleads.
    """
    yield
    choice, tried = Choice(layout, search), set()
    for slack in _SLACKS:
        if search.stop.expired or (keep := choice.keep(slack)) is None:
            return
        if keep not in tried:
            tried.add(keep)
            complete = evacuate(layout, keep, search)
            yield
            if complete:
                return


def _shorten(layout: Layout) -> None:
    """Send each instance straight to where it ends, if some order allows that."""
    last = {move.instance: move for move in layout.moves}
    if len(last) == len(layout.moves):
        return
    cost, moves = layout.cost, layout.undo(0)
    waiting = [
        (instance, last[instance.name])
        for instance in layout.instances()
        if instance.name in last and last[instance.name].target != instance.host
    ]
    while waiting:
        blocked = []
        for instance, move in waiting:
            if layout.allows(instance, move.target, move.disks):
                layout.move(instance, move.target, move.disks)
            else:
                blocked.append((instance, move))
        if len(blocked) == len(waiting):
            break
        waiting = blocked
    if waiting or not same_cost(layout.cost, cost):
        layout.undo(0)
        layout.redo(moves)


def drain(
    problem: Problem,
    host: str,
    stop: Stop,
    drive: int | None = None,
    limits: Limits = _NO_LIMITS,
    *,
    solver: str = "auto",
    seed: int = 0,
) -> Consolidation:
    """Return moves that take everything off a host, or off one of its drives.

    Idle hosts are opened where need be, at the least cost. Of the limits, only the
    budgets, the scope and ``apart`` apply. The bound says nothing: it is 0.
    """
    if host not in problem.hosts:
        raise InvalidProblem(f"unknown host {host!r}{suggestion(host, problem.hosts)}")
    drives = len(problem.hosts[host].disks_gb)
    if drive is not None and not 0 <= drive < drives:
        raise InvalidProblem(
            f"host {host!r} has no drive {drive}; it has {drives}, counted from 0"
        )
    scope = None if limits.scope is None else limits.scope | {host}
    layout = Layout(problem, dataclasses.replace(limits, scope=scope))
    leaving = layout.largest_first(
        i for i in layout.on[host].values() if drive is None or drive in i.disks
    )
    reasons = {i.name: reason for i in leaving if (reason := layout.holds(i))}
    leaving = [instance for instance in leaving if instance.name not in reasons]

    room = layout.room(target for target in layout.targets if target != host)
    requests = tuple(
        Request(i.flavor, 1, i.group, i.hosts and i.hosts & {*room.hosts})
        for i in leaving
    )
    search = Search.of(
        stop.within(0.7 * stop.remaining, patience=1), seed, solver, None
    )
    plan = run_driver(dataclasses.replace(room, requests=requests), "comb", search)
    places = {placement.request: placement for placement in plan.placements}
    short = {entry.request: entry.reason for entry in plan.unplaced}
    chains = Chains(layout, stop)
    order = deque([*places, *short])
    while order:
        index = order.popleft()
        instance, length = leaving[index], len(layout.moves)
        place = places.pop(index, None)
        if place and layout.clashes(instance, place.host):
            # After the others, whose places are kept for them until then.
            short[index] = "each host with room has one that it must stay apart from"
            order.append(index)
        elif place:
            layout.move(instance, place.host, place.disks)
        elif not chains.move_off(instance):
            reasons[instance.name] = short[index].replace("requests", "moves")
        if not layout.affordable:
            layout.undo(length)
            reasons[instance.name] = "the budget of moves or GB is used up"
    return _result(layout, 0, [Stay(name, host, why) for name, why in reasons.items()])


def _meets(cost: float, bound: float) -> bool:
    return cost <= bound or same_cost(cost, bound)


def _result(layout: Layout, bound: float, stays: list[Stay]) -> Consolidation:
    ledger, before = layout.ledger, Ledger(layout.problem)
    cost = ledger.cost
    plan = Consolidation(
        Status.OPTIMAL if _meets(cost, bound) else Status.FEASIBLE,
        before.cost,
        cost,
        cost if _meets(cost, bound) else bound,
        tuple(layout.moves),
        layout.copied_gb,
        tuple(h for h in layout.on if before.in_use(h) and not ledger.in_use(h)),
        tuple(stays),
    )
    check_moves(layout.problem, plan)
    return plan

"""Consolidating a cloud, and draining a host."""

import dataclasses
from collections.abc import Callable, Iterator

from nova_diskanti.engine.migration import exhaustive
from nova_diskanti.engine.migration.draining import migrate
from nova_diskanti.engine.migration.drive_draining import empty_drive
from nova_diskanti.engine.migration.emptying import empty_hosts
from nova_diskanti.engine.migration.host_selection import HostSelection
from nova_diskanti.engine.migration.local_search import LocalSearch
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.search import Progress, Search
from nova_diskanti.engine.stop import Stop
from nova_diskanti.exception import InvalidProblem, suggestion
from nova_diskanti.model import (
    Consolidation,
    Ledger,
    Limits,
    Move,
    Problem,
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

    Passes repeat until one saves nothing. Each depends on the cloud's state alone, so
    consolidating the result again moves nothing, unless a limit ended this.
    """
    cloud = SimulatedCloud(problem, limits)
    bound = cloud.cost
    if cloud.movable(cloud.instances()):
        bound = HostSelection(cloud, Search(stop, seed, solver)).bound()
    while not (stop.expired or _reaches(cloud.cost, bound)):
        on_progress(Progress(cloud.cost, bound))
        length = len(cloud.moves)
        if _improve(cloud, bound, Search(stop, seed, solver)):
            # A later pass starts from moves that may not be reversible.
            unlimited = limits == Limits(drive_moves=limits.drive_moves)
            bound = cloud.cost if unlimited and not length else bound
            break
        if len(cloud.moves) == length:
            break
    _drop_intermediate_moves(cloud)
    stays = [
        Stay(instance.name, instance.host, reason)
        for instance in cloud.instances()
        if (reason := cloud.migration_blocker(instance))
    ]
    return _result(cloud, bound, stays)


def _improve(cloud: SimulatedCloud, bound: float, search: Search) -> bool:
    """Make one pass. Return whether it visited every reachable state."""
    start, rank = len(cloud.moves), cloud.rank
    best: list[Move] = []
    for _ in _starting_points(cloud, search):
        if not _reaches(cloud.cost, bound):
            LocalSearch(cloud, search.stop).empty_least_used()
        if cloud.beats(rank):
            best, rank = cloud.moves[start:], cloud.rank
        cloud.undo(start)

    cloud.redo(best)
    if not _reaches(cloud.cost, bound):
        local_search = LocalSearch(cloud, search.stop)
        local_search.empty_costliest()
        local_search.move_to_lower_rates()
    rank = cloud.rank
    best = cloud.undo(start)
    better, certain = exhaustive.search(cloud, rank, bound * (1 + 1e-9), search.stop)
    cloud.redo(better or best)
    return certain


def _starting_points(cloud: SimulatedCloud, search: Search) -> Iterator[None]:
    """Make each set of first moves in turn, for the caller to evaluate and undo.

    The first set is empty, because ``HostSelection`` chooses badly where much of
    the hosts' free capacity is unusable.
    """
    yield
    selection, tried = HostSelection(cloud, search), set()
    for slack in _SLACKS:
        if search.stop.expired or (keep := selection.keep(slack)) is None:
            return
        if keep not in tried:
            tried.add(keep)
            complete = empty_hosts(cloud, keep, search)
            yield
            if complete:
                return


def _drop_intermediate_moves(cloud: SimulatedCloud) -> None:
    """Send each instance straight to where it ends, if some order allows that."""
    last = {move.instance: move for move in cloud.moves}
    if len(last) == len(cloud.moves):
        return
    cost, moves = cloud.cost, cloud.undo(0)
    waiting = [
        (instance, move)
        for instance in cloud.instances()
        if (move := last.get(instance.name))
        and (move.target != instance.host or move.source == move.target)
    ]
    while waiting:
        blocked = []
        for instance, move in waiting:
            if cloud.allows(instance, move.target, move.disks):
                cloud.move(instance, move.target, move.disks)
            else:
                blocked.append((instance, move))
        if len(blocked) == len(waiting):
            break
        waiting = blocked
    if waiting or not same_cost(cloud.cost, cost):
        cloud.undo(0)
        cloud.redo(moves)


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

    Disks leave a drive for other drives of the host where they can, and by a migration
    otherwise. Idle hosts are opened where need be, at the least cost. Headroom and
    ``min_gain`` do not apply. No bound is computed: it is 0.
    """
    if host not in problem.hosts:
        raise InvalidProblem(f"unknown host {host!r}{suggestion(host, problem.hosts)}")
    drives = len(problem.hosts[host].disks_gb)
    if drive is not None and not 0 <= drive < drives:
        raise InvalidProblem(
            f"host {host!r} has no drive {drive}; it has {drives}, counted from 0"
        )
    scope = None if limits.scope is None else limits.scope | {host}
    cloud = SimulatedCloud(problem, dataclasses.replace(limits, scope=scope))
    search = Search(stop, seed, solver)
    if drive is None:
        reasons = migrate(cloud, cloud.largest_first(cloud.on(host)), search)
    else:
        reasons = empty_drive(cloud, host, drive, search)
    return _result(cloud, 0, [Stay(name, host, why) for name, why in reasons.items()])


def _reaches(cost: float, bound: float) -> bool:
    return cost <= bound or same_cost(cost, bound)


def _result(cloud: SimulatedCloud, bound: float, stays: list[Stay]) -> Consolidation:
    ledger, before = cloud.ledger, Ledger(cloud.problem)
    cost = ledger.cost
    plan = Consolidation(
        Status.OPTIMAL if _reaches(cost, bound) else Status.FEASIBLE,
        before.cost,
        cost,
        cost if _reaches(cost, bound) else bound,
        tuple(cloud.moves),
        cloud.copied_gb,
        tuple(h for h in cloud.by_host if before.in_use(h) and not ledger.in_use(h)),
        tuple(stays),
    )
    check_moves(cloud.problem, plan)
    return plan

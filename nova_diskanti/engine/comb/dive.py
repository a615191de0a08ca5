"""Rounding the LP to a packing: fix some columns, solve for the rest, and repeat."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.comb.master import Duals, Master
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import HostLoad, PackingTask
from nova_diskanti.engine.search import Search


def dive(master: Master, best: Incumbent, search: Search) -> None:
    """Offer ``best`` the packings found by rounding. ``master`` is unusable after."""
    fixed: list[HostLoad] = []
    goal = max(best.bound, best.task.round_up(master.objective))
    spent = 0.0
    while (master.values > 1e-6).any():
        chosen = _choose(master, search.rng)
        step = Packing(master.task, (master.loads[column] for column in chosen))
        fixed += step.loads
        spent += step.cost
        if step.complete or not step.loads:
            break
        if len(step.loads) > 1:
            best.offer(fixed + first_fit(step.rest).loads)
        if best.solved:
            return
        master.restrict(step.rest)
        if not master.optimise(goal - spent, steps=8, patience=2):
            break
        if math.isfinite(reached := best.task.round_up(spent + master.objective)):
            goal = max(goal, reached)
    best.offer(fixed + first_fit(Packing(best.task, fixed).rest).loads)


def _choose(master: Master, rng: np.random.Generator) -> Ints:
    """Return the columns to fix next, one entry for each host.

    Those with the smallest units are fixed last, as small units fill the gaps. Units
    that draw on a quota go first: left to the end, they would need a host in each rack.
    """
    used = np.flatnonzero(master.values > 1e-6)
    values = master.values[used]
    task, kinds = master.task, [master.loads[column].kinds for column in used]
    sizes = np.array([task.size[own].mean() for own in kinds])
    if len(task.quotas):
        sizes += [task.apart[own].sum() for own in kinds]
    whole = np.repeat(np.arange(len(used)), np.floor(values + 1e-6).astype(int))
    if len(whole):
        whole = whole[np.argsort(sizes[whole], kind="stable")]
        return used[whole[min(6, len(whole) // 2) :]]
    noise = rng.uniform(0.8, 1, len(used))
    return used[[np.argmax(values * noise * np.sqrt(sizes))]]


def pack(
    start: Packing,
    task: PackingTask,
    search: Search,
    dives: int = 1,
    columns: Sequence[HostLoad] = (),
) -> Packing:
    """Return the best packing of a small task that a few dives find."""
    best = Incumbent(task, start)
    best.raise_bound(volume_bound(task))
    columns = [*columns, *start.loads]
    for left in range(dives)[::-1]:
        if best.solved:
            break
        master = Master(task, search, columns)
        if not master.optimise(best.bound, steps=20, patience=3):
            break
        columns, duals = list(master.loads), master.duals
        dive(master, best, search)
        if left and not best.solved:
            repack(best, duals, search)
    return best.packing


def repack(best: Incumbent, duals: Duals, search: Search) -> None:
    """Empty a few hosts, half by high reduced cost, and pack their units again."""
    packing, rng = best.packing, search.rng
    waste = duals.reduced_costs(packing.classes, packing.counts)
    half = rng.integers(4, 13)
    freed = np.zeros(len(waste), bool)
    freed[np.argsort(-waste * rng.random(len(waste)))[:half]] = True
    freed[rng.permutation(len(waste))[:half]] = True
    kept = list(itertools.compress(packing.loads, ~freed))
    rest = Packing(best.task, kept).rest
    # Offer few unused classes, to keep the subtask small on a large cloud.
    unused = rng.permutation(rest.usable)[:64]
    offered = np.concatenate([packing.classes[freed], unused])
    count = rest.count * np.isin(range(len(rest.count)), offered)
    part = rest.subtask(rest.demand, count)
    start = Packing(part, itertools.compress(packing.loads, freed))
    best.offer(kept + pack(start, part, search).loads)

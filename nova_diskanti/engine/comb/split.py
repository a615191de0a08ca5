"""A task with too many classes for one LP, as independent parts.

Hosts that share no kind, as in different cells or aggregates, are independent.
What is still too large is cut as in hierarchical decomposition: hosts are assigned
to parts at random, and each part takes over the units that its hosts hold now. So
every part is a small copy of the whole, and starts from a valid packing. The
quotas of racks and zones are divided too, so that the parts' packings fit together.
"""

import functools
import math

import numpy as np

from nova_diskanti.engine import parallel
from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.comb.dive import dive
from nova_diskanti.engine.comb.master import Duals, Master
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import HostLoad, PackingTask
from nova_diskanti.engine.search import Search

#: The LP's time grows faster than its classes do, beyond about this many.
PART_CLASSES = 500

#: A part, and its share of the packing.
_Part = tuple[PackingTask, list[HostLoad]]


def improve_in_parts(best: Incumbent, search: Search, steps: int) -> Duals:
    """Generate and dive in each part. Return the parts' duals as those of the whole."""
    task = best.task
    parts = _parts(best.packing, task, search.rng)
    seeds = search.rng.integers(2**31, size=len(parts)).tolist()
    jobs = [
        functools.partial(_solve, part, loads, search.for_job(seed), steps)
        for (part, loads), seed in zip(parts, seeds, strict=True)
    ]
    loads: list[HostLoad] = []
    paid, host_prices = np.zeros(len(task.kinds)), np.zeros(len(task.classes))
    quota_prices = np.zeros(len(task.quotas))
    results = parallel.run(jobs, search.stop)
    for (part, before), result in zip(parts, results, strict=True):
        loads += result[0] if result else before
        if result:
            paid += result[1] * part.demand
            host_prices += result[2] * part.count
            quota_prices += result[3] * part.quotas
    best.offer(loads)
    prices = paid / np.maximum(task.demand, 1)
    host_prices /= np.maximum(task.count, 1)
    quota_prices /= np.maximum(task.quotas, 1)
    return Duals(task, prices, host_prices, 0 * host_prices, quota_prices)


def _solve(
    task: PackingTask, loads: list[HostLoad], search: Search, steps: int
) -> tuple[list[HostLoad], Floats, Floats, Floats]:
    best, master = Incumbent(task, Packing(task, loads)), Master(task, search, loads)
    master.optimise(0, steps, patience=3)
    duals = master.duals
    dive(master, best, search)
    return best.packing.loads, duals.prices, duals.host_prices, duals.quota_prices


def _parts(
    packing: Packing, task: PackingTask, rng: np.random.Generator
) -> list[_Part]:
    # Every host, those with a load first, in the order of the loads.
    idle = np.repeat(task.usable, packing.rest.count[task.usable])
    hosts = np.concatenate([packing.classes, idle])
    parts = []
    for kinds in _independent(task):
        classes = task.usable[task.max_units(task.usable)[:, kinds].any(axis=1)]
        pieces = math.ceil(len(classes) / PART_CLASSES)
        # The hosts of a class stay adjacent, so that each piece gets its share.
        members = rng.permutation(np.flatnonzero(np.isin(hosts, classes)))
        order = rng.permutation(len(task.classes))[hosts[members]]
        members = members[np.argsort(order, kind="stable")]
        unplaced = np.repeat(kinds, packing.rest.demand[kinds])
        for piece in range(pieces):
            mine = members[piece::pieces]
            loaded = mine[mine < len(packing.loads)]
            demand = packing.counts[loaded].sum(axis=0)
            demand += np.bincount(unplaced[piece::pieces], minlength=len(demand))
            count = np.bincount(hosts[mine], minlength=len(task.classes))
            if demand.any():
                loads = [packing.loads[index] for index in loaded]
                drawn = task.drawn(packing.classes[loaded], packing.counts[loaded])
                parts.append((task.subtask(demand, count, drawn), loads))
    return _share_out(packing.rest.quotas, parts, rng) if len(task.quotas) else parts


def _share_out(
    spare: Ints, parts: list[_Part], rng: np.random.Generator
) -> list[_Part]:
    """Divide what is left of each quota among the parts that could draw on it."""
    draws = np.zeros((len(parts), len(spare) + 1), bool)
    for row, (part, _) in zip(draws, parts, strict=True):
        row[part.classes.quota_of[np.ix_(np.flatnonzero(part.count), part.wanted)]] = 1
    draws = draws[:, :-1]  # The last column took the -1 of units without a quota.
    takers = np.maximum(draws.sum(axis=0), 1)
    turn = (draws.cumsum(axis=0) + rng.integers(takers)) % takers
    shares = draws * (spare // takers + (turn < spare % takers))
    return [
        (part.subtask(part.demand, part.count, part.quotas + share), loads)
        for (part, loads), share in zip(parts, shares, strict=True)
    ]


def _independent(task: PackingTask) -> list[Ints]:
    """Return the sets of kinds that compete for no host with any other set."""
    import networkx  # slow to import, and only very large problems come here

    fits = (task.max_units(task.usable) > 0).astype("f4")
    graph = networkx.Graph(np.argwhere(fits.T @ fits).tolist())
    return [np.array(sorted(kinds)) for kinds in networkx.connected_components(graph)]

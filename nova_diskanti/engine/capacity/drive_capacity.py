"""How many instances of one flavor the drives of each host can hold.

A bound from above and a greedy layout agree on most hosts. The others are decided
by dynamic programming, on all such hosts at once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, group_equal_rows, sorted_descending
from nova_diskanti.engine.packing import drives

#: Table cells to visit for one flavor: about a second's worth.
_BUDGET = 500_000_000
#: The fixed cost of a step over a table, and the largest table, in cells.
_STEP, _TABLE = 5_000, 20_000_000


def instances_that_fit(
    sizes: Sequence[int], free: Ints, wanted: Ints, budget: float = _BUDGET
) -> tuple[Ints, Ints]:
    """Return how many do fit on each host, up to ``wanted``, and how many may.

    The two differ only where the budget runs out. ``sizes`` and each row of
    ``free`` are sorted largest first.
    """
    most = np.minimum(wanted, drives.max_units((tuple(sizes),), free))
    if len(set(sizes)) < 2 or not most.any():
        # With disks of one size, the bound is Hall's condition, and so is exact.
        return most, most
    first, labels = group_equal_rows(np.column_stack([free, most]))
    free, most = free[first], most[first]
    fit = _greedy(np.array(sizes), free, most)
    near = [size for size in sizes if size + 1 in sizes]
    if near and len(set(sizes)) == 3:
        # An even split leaves disks 1 GB apart, and two sizes are far less work.
        small, large = near[0], near[0] + 1
        up = [large if size == small else size for size in sizes]
        down = [small if size == large else size for size in sizes]
        most = instances_that_fit(down, free, most, budget)[1]
        fit = np.maximum(fit, instances_that_fit(up, free, most, budget)[0])
    while (unsettled := fit < most).any():
        count = int(fit[unsettled].min()) + 1
        rows = np.flatnonzero(unsettled & (fit < count))
        budget -= _work(sizes, free[rows], count)
        if budget < 0:
            break
        holds = _holds(sizes, free[rows], count)
        fit[rows[holds]] = count
        most[rows[~holds]] = count - 1
    return fit[labels], most[labels]


def _greedy(sizes: Ints, free: Ints, most: Ints) -> Ints:
    """Put instances on the emptiest drives, several at a time while many remain."""
    fit, rows = np.zeros_like(most), np.arange(len(most))
    free, real = free.copy(), np.flatnonzero(sizes)
    while len(rows):
        left = most[rows] - fit[rows]
        step = np.minimum(left, left // (4 * free.shape[1]) + 1)
        step = np.minimum(step, (free[:, real] // sizes[real]).min(axis=1))
        going = (step > 0) & (free[:, len(sizes) - 1] >= 0)
        rows, free, step = rows[going], free[going], step[going]
        fit[rows] += step
        free[:, : len(sizes)] -= step[:, None] * sizes
        free = sorted_descending(free)
    return fit


def _work(sizes: Sequence[int], free: Ints, count: int) -> float:
    *larger, _ = Counter(sizes).items()
    table = len(free) * math.prod(count * times + 1 for _, times in larger)
    loads = math.prod(min(count, int(free.max()) // size) + 1 for size, _ in larger)
    return math.inf if table > _TABLE else free.shape[1] * loads * (table + _STEP)


def _holds(sizes: Sequence[int], free: Ints, count: int) -> Bools:
    """Return which hosts hold ``count`` instances.

    They do if all the disks can be placed with at most ``count`` on any drive, as
    ``drives.split`` shows. The table has, for each number of disks of each larger
    size on the drives so far, the most of the smallest that fit beside them.
    """
    *larger, (smallest, times) = Counter(sizes).items()
    shape = [count * n + 1 for _, n in larger]
    best = np.full((*shape, len(free)), -(2**30), np.int32)
    best[(0,) * len(shape)] = 0
    for gb in free.T:
        before, best = best, best.copy()
        most = (min(count, max(0, int(gb.max())) // size) for size, _ in larger)
        for load in itertools.product(*(range(n + 1) for n in most)):
            left = gb - sum(n * size for n, (size, _) in zip(load, larger, strict=True))
            if (places := count - sum(load)) < 0 or left.max() < 0:
                continue
            small = np.minimum(places, left // smallest) if smallest else places
            gain = np.where(left >= 0, small, -(2**30)).astype(np.int32)
            source = tuple(slice(end - n) for n, end in zip(load, shape, strict=True))
            target = best[tuple(slice(n, None) for n in load)]
            np.maximum(target, before[source] + gain, out=target)
    return best[(-1,) * len(shape)] >= count * times

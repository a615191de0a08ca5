"""How many instances of one flavor the drives of each host can hold.

A bound from above and a greedy layout agree on most hosts. The others are decided
by dynamic programming, on all such hosts at once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, group_equal_rows
from nova_diskanti.engine.packing import layouts, tags
from nova_diskanti.engine.packing.tags import EMPTY, TaggedDisk

#: Table cells to visit for one flavor: about a second's worth.
_BUDGET = 500_000_000
#: The fixed cost of a step over a table, and the largest table, in cells.
_STEP, _TABLE = 5_000, 20_000_000


def instances_that_fit(
    disks: Sequence[TaggedDisk],
    free: Ints,
    drive_tags: Ints,
    wanted: Ints,
    budget: float = _BUDGET,
) -> tuple[Ints, Ints]:
    """Return how many do fit on each host, up to ``wanted``, and how many may.

    The two differ only where the budget runs out.
    """
    disks = sorted(disks, key=tags.precedence, reverse=True)
    classes = {disk.tag & ~EMPTY for disk in disks}
    if len(classes) > 1 and 0 not in classes:
        # Disks of different classes compete for no drive.
        fit = wanted
        for tag in sorted(classes):
            own = [disk for disk in disks if disk.tag & ~EMPTY == tag]
            found, wanted = instances_that_fit(own, free, drive_tags, wanted, budget)
            fit = np.minimum(fit, found)
        return fit, wanted
    most = np.minimum(wanted, tags.max_units((tuple(disks),), free, drive_tags))
    if len(set(disks)) < 2 or not most.any():
        # With equal disks, the bound is Hall's condition, and so is exact.
        return most, most
    order = np.lexsort((drive_tags, -free), axis=1)
    free, drive_tags = (np.take_along_axis(x, order, 1) for x in (free, drive_tags))
    first, labels = group_equal_rows(np.column_stack([free, drive_tags, most]))
    free, drive_tags, most = free[first], drive_tags[first], most[first]
    fit = _greedy(disks, free, drive_tags, most)
    near = [disk for disk in disks if disk._replace(gb=disk.gb + 1) in disks]
    if near and len(set(disks)) == 3:
        # An even split leaves disks 1 GB apart, and two sizes are far less work.
        small, large = near[0], near[0]._replace(gb=near[0].gb + 1)
        up = [large if disk == small else disk for disk in disks]
        down = [small if disk == large else disk for disk in disks]
        most = instances_that_fit(down, free, drive_tags, most, budget)[1]
        fit = np.maximum(fit, instances_that_fit(up, free, drive_tags, most, budget)[0])
    while (unsettled := fit < most).any():
        count = int(fit[unsettled].min()) + 1
        rows = np.flatnonzero(unsettled & (fit < count))
        budget -= _work(disks, free[rows], count)
        if budget < 0:
            break
        holds = _holds(disks, free[rows], drive_tags[rows], count)
        fit[rows[holds]] = count
        most[rows[~holds]] = count - 1
    return fit[labels], most[labels]


def _greedy(
    disks: Sequence[TaggedDisk], free: Ints, drive_tags: Ints, most: Ints
) -> Ints:
    """Put instances on the emptiest drives, several at a time while many remain.

    Shared disks keep off the empty drives if the flavor has a dedicated one.
    """
    fit, rows = np.zeros_like(most), np.arange(len(most))
    free, drive_tags = free.copy(), drive_tags.copy()
    alone = any(disk.dedicated for disk in disks)
    while len(rows):
        left, each = most[rows] - fit[rows], np.arange(len(rows))
        step = np.minimum(left, 1 if alone else left // (4 * free.shape[1]) + 1)
        unused, chosen = np.ones(free.shape, bool), []
        ranks = drive_tags & EMPTY if alone else None
        for disk in disks:
            usable = unused & (free >= disk.gb) & tags.has(drive_tags, disk.tag)
            order = free if disk.dedicated else -free
            drive, found = layouts.choose(order, usable, ranks)
            times = free[each, drive] // disk.gb if disk.gb else step
            step = np.minimum(step, times) * found
            unused[each, drive] = False
            chosen.append(drive)
        fit[rows] += step
        for disk, drive in zip(disks, chosen, strict=True):
            space = free[each, drive] - step * disk.gb
            free[each, drive] = -1 if disk.dedicated else space
            drive_tags[each, drive] &= ~EMPTY
        rows, free, drive_tags = rows[step > 0], free[step > 0], drive_tags[step > 0]
    return fit


def _most_on_a_drive(disk: TaggedDisk, gb: int, count: int) -> int:
    if gb < disk.gb:
        return 0
    return 1 if disk.dedicated else min(count, gb // disk.gb if disk.gb else count)


def _work(disks: Sequence[TaggedDisk], free: Ints, count: int) -> float:
    *others, _ = Counter(disks).items()
    table = len(free) * math.prod(count * times + 1 for _, times in others)
    gb = int(free.max())
    loads = math.prod(_most_on_a_drive(disk, gb, count) + 1 for disk, _ in others)
    return math.inf if table > _TABLE else free.shape[1] * loads * (table + _STEP)


def _holds(
    disks: Sequence[TaggedDisk], free: Ints, drive_tags: Ints, count: int
) -> Bools:
    """Return which hosts hold ``count`` instances.

    They do if all the disks can be placed with at most ``count`` on any drive, as
    ``drives.split`` shows. The table has, for each number of each other disk on the
    drives so far, the most of the last disk that fit beside them.
    """
    *counted, (last, times) = Counter(disks).items()
    others = [disk for disk, _ in counted]
    shape = [count * n + 1 for _, n in counted]
    best = np.full((*shape, len(free)), -(2**30), np.int32)
    best[(0,) * len(shape)] = 0
    for gb, tag in zip(free.T, drive_tags.T, strict=True):
        before, best = best, best.copy()
        suits = {disk: tags.has(tag, disk.tag) for disk in disks}
        most = (
            _most_on_a_drive(d, int(gb[suits[d]].max(initial=-1)), count)
            for d in others
        )
        for load in itertools.product(*(range(n + 1) for n in most)):
            here = {disk: n for disk, n in zip(others, load, strict=True) if n}
            left = gb - sum(n * disk.gb for disk, n in here.items())
            for disk in here:
                if disk.tag:
                    left[~suits[disk]] = -1
            alone = any(disk.dedicated for disk in here)
            if (places := (1 if alone else count) - sum(load)) < 0 or left.max() < 0:
                continue
            if last.dedicated:
                places = 0 if here else 1
            beside = np.minimum(places, left // last.gb) if last.gb else places
            gain = np.where(left >= 0, beside * suits[last], -(2**30)).astype(np.int32)
            source = tuple(slice(end - n) for n, end in zip(load, shape, strict=True))
            target = best[tuple(slice(n, None) for n in load)]
            np.maximum(target, before[source] + gain, out=target)
    return best[(-1,) * len(shape)] >= count * times

"""Listing a host class's configurations: the counts by kind that one host holds."""

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, salts
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.task import Load, Task
from nova_diskanti.engine.stop import Stop

#: Steps of the exact drive check for each configuration that a list may have.
_STEPS_EACH = 2
#: A list may have this many counts in all, whatever its limit in rows.
_MOST_CELLS = 50_000_000


def listed(
    task: Task, cls: int, most: Ints, limit: int, catalog: Catalog, stop: Stop
) -> Ints | None:
    """Return every configuration with at most ``most`` of each kind, none empty.

    Return None if there may be more than ``limit``, if their drives are too
    hard to decide, or at ``stop``.
    """
    # A list for all flavors, as precompute leaves it, answers for any demand.
    for ceiling in (task.classes.most[cls], most):
        kinds, question = _question(task, cls, ceiling)
        if (rows := catalog.get(question)) is not None:
            rows = rows[(rows <= most[kinds]).all(axis=1)]
            break
    else:
        if (rows := _list(task, cls, kinds, most, limit, stop)) is None:
            return None
        # What is left on a host in use is seldom seen twice.
        catalog.put(question, rows, lasting=task.classes.cost[cls] > 0)
    if len(rows) > limit:
        return None
    return _widen(task, kinds, rows)


def maximal(configurations: Ints) -> Bools:
    """Mark the rows of a complete list to which no unit can be added."""
    salt = salts(configurations.shape[1])
    hashes = configurations @ salt
    order = np.argsort(hashes)
    result = np.ones(len(hashes), bool)
    for kind in np.flatnonzero(configurations.any(axis=0)):
        rows = np.flatnonzero(configurations[:, kind])
        at = np.searchsorted(hashes, hashes[rows] - salt[kind], sorter=order)
        smaller = order[at % len(order)]
        step = configurations[rows] - configurations[smaller]
        result[smaller[(step[:, kind] == 1) & (step >= 0).all(axis=1)]] = False
    return result


def lay_out(task: Task, cls: int, configurations: Ints) -> list[Load]:
    """Return a load for each of some listed configurations."""
    loads: dict[int, Load | None] = {}
    todo = np.arange(len(configurations))
    for snug in (False, True):
        bins, fitted = _greedily(task, cls, configurations[todo], snug)
        found = bins.loads(np.flatnonzero(fitted))
        loads.update(zip(todo[fitted].tolist(), found, strict=True))
        todo = todo[~fitted]
    for row in todo.tolist():
        check = drives.ExactCheck(drives.MANY)
        loads[row] = _exactly(task, cls, configurations[row], check)
    return [load for _, load in sorted(loads.items()) if load is not None]


def _question(task: Task, cls: int, most: Ints) -> tuple[Ints, object]:
    """Return the kinds in a fixed order, and all that their list depends on."""
    need, parts = task.kinds.need, task.kinds.parts
    used = np.flatnonzero(need[most > 0].any(axis=0))
    shapes = sorted(
        ((parts[k], need[k, used].tolist(), int(most[k])), k)
        for k in np.flatnonzero(most)
    )
    sizes = task.classes.drives[cls]
    host = (task.classes.free[cls, used].tolist(), sizes[sizes >= 0].tolist())
    kinds = np.array([kind for _, kind in shapes], int)
    return kinds, (host, [shape for shape, _ in shapes])


def _list(
    task: Task, cls: int, kinds: Ints, most: Ints, limit: int, stop: Stop
) -> Ints | None:
    rows = _candidates(task, cls, kinds, most, limit, stop)
    if rows is None:
        return None
    doubtful = np.arange(len(rows))
    for snug in (False, True):
        if stop.expired:
            return None
        _, fitted = _greedily(task, cls, _widen(task, kinds, rows[doubtful]), snug)
        doubtful = doubtful[~fitted]
    check = drives.ExactCheck(_STEPS_EACH * limit)
    fits = np.ones(len(rows), bool)
    for row, counts in zip(doubtful, _widen(task, kinds, rows[doubtful]), strict=True):
        try:
            fits[row] = _exactly(task, cls, counts, check) is not None
        except drives.Undecided:
            return None
        if stop.expired:
            return None
    return rows[fits]


def _candidates(
    task: Task, cls: int, kinds: Ints, most: Ints, limit: int, stop: Stop
) -> Ints | None:
    """Return the counts of ``kinds`` that no resource, real or implied, rules out."""
    limit = min(limit, _MOST_CELLS // len(task.kinds))
    parts = [task.kinds.parts[kind] for kind in kinds]
    need, free = drives.implied(parts, task.classes.drives[[cls]])
    need = np.hstack([task.kinds.need[kinds], need])
    free = np.hstack([task.classes.free[[cls]], free])
    binding = most[kinds].astype(float) @ need > free[0]
    need, free = need[:, binding], free[:, binding]
    steps = []
    for column in range(len(kinds))[::-1]:
        used = np.flatnonzero(need[column])
        room = free[:, used] // need[column, used]
        choices = room.min(axis=1, initial=most[kinds[column]]) + 1
        if choices.sum() > limit + 1 or stop.expired:
            return None
        parent = np.repeat(np.arange(len(free)), choices)
        count = np.arange(len(parent)) - (choices.cumsum() - choices)[parent]
        free = free[parent] - count[:, None] * need[column]
        steps.append((parent, count))
    rows = np.empty((len(free) - 1, len(kinds)), np.int32)
    at = np.arange(1, len(free))
    for column, (parent, count) in enumerate(reversed(steps)):
        rows[:, column], at = count[at], parent[at]
    return rows


def _widen(task: Task, kinds: Ints, rows: Ints) -> Ints:
    wide = np.zeros((len(rows), len(task.kinds)), np.int32)
    wide[:, kinds] = rows
    return wide


def _greedily(task: Task, cls: int, counts: Ints, snug: bool) -> tuple[Bins, Bools]:
    """Lay out all configurations at once, large disks first; mark the successes."""
    rows = np.arange(len(counts))
    bins = Bins(task, np.full(len(counts), cls))
    present = np.flatnonzero(counts.any(axis=0))
    for kind in sorted(
        present.tolist(), key=task.kinds.parts.__getitem__, reverse=True
    ):
        bins.fill(rows, kind, counts[:, kind], snug)
    return bins, (bins.counts == counts).all(axis=1)


def _exactly(
    task: Task, cls: int, counts: Ints, check: drives.ExactCheck
) -> Load | None:
    kinds = np.repeat(np.arange(len(counts)), counts)
    parts = tuple(part for kind in kinds for part in task.kinds.parts[kind])
    layout = check.arrange(parts, task.classes.drives[cls].tolist())
    return None if layout is None else task.load(cls, kinds, layout)

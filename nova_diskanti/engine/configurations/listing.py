"""Listing a host class's configurations: the counts by kind that one host holds."""

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, hash_weights
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.packing import drives, layouts, tags
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.task import HostLoad, PackingTask
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Problem

#: The longest list that is precomputed, or that the F2 driver takes.
MAX_LISTED = 200_000
#: Steps of the exact drive check for each configuration that a list may have.
_STEPS_EACH = 2
#: A list may have this many counts in all, whatever its limit in rows.
_MAX_CELLS = 50_000_000


def list_configurations(
    task: PackingTask, cls: int, most: Ints, limit: int, catalog: Catalog, stop: Stop
) -> Ints | None:
    """Return every configuration with at most ``most`` of each kind, none empty.

    Return None if there may be more than ``limit``, if their drives are too
    hard to decide, or at ``stop``.
    """
    # A list for all flavors, as precompute leaves it, serves any demand.
    for limits in (task.classes.max_units[cls], most):
        kinds, inputs = _cache_inputs(task, cls, limits)
        if (rows := catalog.get(inputs)) is not None:
            rows = rows[(rows <= most[kinds]).all(axis=1)]
            break
    else:
        if (rows := _list(task, cls, kinds, most, limit, stop)) is None:
            return None
        # The free capacity of a host in use seldom recurs, so keep that off disk.
        catalog.put(inputs, rows, persist=task.classes.cost[cls] > 0)
    if len(rows) > limit:
        return None
    return _widen(task, kinds, rows)


def precompute(
    problem: Problem, catalog: Catalog, stop: Stop
) -> list[tuple[tuple[str, ...], int | None]]:
    """List the configurations of all flavors on each class of host, when empty.

    Return each class's hosts and its number of configurations, which is None
    where there are too many to list or ``stop`` came first.
    """
    fleet = Fleet(Problem(problem.flavors, problem.hosts))
    encoding = Encoding(fleet, ())
    task, result = encoding.task, []
    for cls, rows in enumerate(encoding.hosts()):
        most = task.classes.max_units[cls]
        found = list_configurations(task, cls, most, MAX_LISTED, catalog, stop)
        names = tuple(fleet.names[row] for row in rows)
        result.append((names, None if found is None else len(found)))
    return result


def maximal(configurations: Ints, kinds: Bools) -> Bools:
    """Mark the rows of a complete list to which no unit of ``kinds`` can be added."""
    weights = hash_weights(configurations.shape[1])
    hashes = configurations @ weights
    order = np.argsort(hashes)
    result = np.ones(len(hashes), bool)
    for kind in np.flatnonzero(configurations.any(axis=0) & kinds):
        rows = np.flatnonzero(configurations[:, kind])
        at = np.searchsorted(hashes, hashes[rows] - weights[kind], sorter=order)
        smaller = order[at % len(order)]
        step = configurations[rows] - configurations[smaller]
        result[smaller[(step[:, kind] == 1) & (step >= 0).all(axis=1)]] = False
    return result


def lay_out(task: PackingTask, cls: int, configurations: Ints) -> list[HostLoad]:
    """Return a load for each of some listed configurations."""
    loads: dict[int, HostLoad | None] = {}
    todo = np.arange(len(configurations))
    for rule in _rules(task):
        bins, fitted = _greedily(task, cls, configurations[todo], rule)
        found = bins.loads(np.flatnonzero(fitted))
        loads.update(zip(todo[fitted].tolist(), found, strict=True))
        todo = todo[~fitted]
    for row in todo.tolist():
        check = layouts.ExactCheck(drives.UNLIMITED)
        loads[row] = _exactly(task, cls, configurations[row], check)
    return [load for _, load in sorted(loads.items()) if load is not None]


def _cache_inputs(task: PackingTask, cls: int, most: Ints) -> tuple[Ints, object]:
    """Return the kinds in a fixed order, and all that their list depends on."""
    need, disk_sets = task.kinds.need, task.kinds.disk_sets
    used = np.flatnonzero(need[most > 0].any(axis=0))
    shapes = sorted(
        ((disk_sets[k], need[k, used].tolist(), int(most[k])), k)
        for k in np.flatnonzero(most)
    )
    kinds = np.array([kind for _, kind in shapes], int)
    sizes = task.classes.drives[cls]
    its_tags = task.classes.tags[cls] * task.kinds.tags[kinds].any()
    space = np.column_stack([sizes, its_tags])[sizes >= 0]
    host = (task.classes.free[cls, used].tolist(), space.tolist())
    return kinds, (host, [shape for shape, _ in shapes])


def _list(
    task: PackingTask, cls: int, kinds: Ints, most: Ints, limit: int, stop: Stop
) -> Ints | None:
    rows = _candidates(task, cls, kinds, most, limit, stop)
    if rows is None:
        return None
    undecided = np.arange(len(rows))
    for rule in _rules(task):
        if stop.expired:
            return None
        _, fitted = _greedily(task, cls, _widen(task, kinds, rows[undecided]), rule)
        undecided = undecided[~fitted]
    check = layouts.ExactCheck(_STEPS_EACH * limit)
    fits = np.ones(len(rows), bool)
    wide = _widen(task, kinds, rows[undecided])
    for row, counts in zip(undecided, wide, strict=True):
        try:
            fits[row] = _exactly(task, cls, counts, check) is not None
        except layouts.Undecided:
            return None
        if stop.expired:
            return None
    return rows[fits]


def _candidates(
    task: PackingTask, cls: int, kinds: Ints, most: Ints, limit: int, stop: Stop
) -> Ints | None:
    """Return the counts of ``kinds`` that no resource, real or implied, rules out."""
    limit = min(limit, _MAX_CELLS // len(task.kinds))
    need, free = task.need_and_free(kinds, np.array([cls]))
    binding = most[kinds].astype(float) @ need > free[0]
    need, free = need[:, binding], free[:, binding]
    steps = []
    for column in range(len(kinds))[::-1]:
        used = np.flatnonzero(need[column])
        fitting = free[:, used] // need[column, used]
        choices = fitting.min(axis=1, initial=most[kinds[column]]) + 1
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


def _widen(task: PackingTask, kinds: Ints, rows: Ints) -> Ints:
    wide = np.zeros((len(rows), len(task.kinds)), np.int32)
    wide[:, kinds] = rows
    return wide


def _rules(task: PackingTask) -> list[tuple[bool, bool]]:
    """Return the settings of ``best_fit`` and ``by_rank`` that are worth trying."""
    rules = [(False, True), (True, True)]
    return [*rules, (False, False)] if task.kinds.tagged else rules


def _greedily(
    task: PackingTask, cls: int, counts: Ints, rule: tuple[bool, bool]
) -> tuple[Bins, Bools]:
    """Lay out all configurations at once, large disks first; mark the successes."""
    rows = np.arange(len(counts))
    bins = Bins(task, np.full(len(counts), cls))
    present = np.flatnonzero(counts.any(axis=0)).tolist()

    def precedence(kind: int) -> list[list[tuple[bool, bool, int]]]:
        return [list(map(tags.precedence, d)) for d in task.kinds.disk_sets[kind]]

    for kind in sorted(present, key=precedence, reverse=True):
        bins.fill(rows, kind, counts[:, kind], *rule)
    return bins, (bins.counts == counts).all(axis=1)


def _exactly(
    task: PackingTask, cls: int, counts: Ints, check: layouts.ExactCheck
) -> HostLoad | None:
    kinds = np.repeat(np.arange(len(counts)), counts)
    disk_sets = tuple(disks for kind in kinds for disks in task.kinds.disk_sets[kind])
    sizes, its_tags = task.classes.drives[cls], task.classes.tags[cls]
    layout = check.arrange(disk_sets, sizes.tolist(), its_tags.tolist())
    return None if layout is None else task.load(cls, kinds, layout)

"""A relaxation for clouds of many racks: pack first, and choose the racks afterwards.

Quotas put equal hosts of different racks in different classes, which slows every step
of the search. With many racks and small groups they seldom add to the cost. So the
task without them gives a bound, and packings that need little or no repair.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Ints, group_equal_rows
from nova_diskanti.engine.packing.drives import UNLIMITED
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import Classes, HostLoad, PackingTask

#: It is worth solving only where it has at most this share of the classes.
_FEWER = 0.25


def relaxation(best: Incumbent) -> Incumbent | None:
    """Return the task without quotas, which passes its gains on to ``best``."""
    task, classes = best.task, best.task.classes
    if not len(task.quotas):
        return None
    prices = np.column_stack([classes.cost, classes.rate]).view(np.int64)
    alike = [classes.free, classes.drives, classes.tags, classes.max_units, prices]
    first, merged = group_equal_rows(np.column_stack(alike))
    if len(first) > _FEWER * len(classes):
        return None
    fewer = Classes(**{name: rows[first] for name, rows in vars(classes).items()})
    fewer.quota_of[:] = -1
    count = np.bincount(merged, task.count).astype(int)
    relaxed = dataclasses.replace(task, classes=fewer, count=count, quotas=first[:0])
    loads = (_on(load, merged[load.cls]) for load in best.packing.loads)
    last = Packing(relaxed, loads)

    def pass_on(found: Incumbent) -> None:
        nonlocal last
        if found.packing is not last and found.cost < best.cost:
            last = found.packing
            fitted = Packing(task, _choose_racks(task, merged, last))
            best.offer(fitted.loads + first_fit(fitted.rest).loads)
        best.raise_bound(found.bound)

    return Incumbent(relaxed, last, pass_on)


def _choose_racks(
    task: PackingTask, merged: Ints, packing: Packing
) -> Sequence[HostLoad]:
    """Give each load a host on which the fewest of its units exceed a quota."""
    # The last entry serves the units that draw on no quota.
    hosts, quotas = task.count.copy(), np.append(task.quotas, UNLIMITED)
    members = packing.counts * task.apart
    loads = []
    for index in np.argsort(-members.sum(axis=1), kind="stable"):
        options = np.flatnonzero((merged == packing.classes[index]) & (hosts > 0))
        kinds = np.flatnonzero(members[index])
        units, drawn = members[index, kinds], task.classes.quota_of[options][:, kinds]
        excess = np.maximum(units - quotas[drawn].clip(0), 0).sum(axis=1)
        choice = np.lexsort((-hosts[options], excess))[0]
        hosts[options[choice]] -= 1
        np.subtract.at(quotas, drawn[choice], units)
        loads.append(_on(packing.loads[index], options[choice]))
    return loads


def _on(load: HostLoad, cls: int) -> HostLoad:
    return HostLoad(int(cls), load.kinds, load.drives)

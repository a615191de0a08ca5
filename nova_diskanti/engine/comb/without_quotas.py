"""A relaxation for groups across racks or zones: pack first, and spread afterwards.

Such groups put equal hosts in different classes and equal instances in different kinds,
which slows every step of the search. Yet among other instances they seldom add to the
cost. So the task without them gives a bound, and packings that need little repair once
each load has the right host and each member the right place.
"""

import numpy as np

from nova_diskanti.engine.arrays import Ints, group_equal_rows
from nova_diskanti.engine.packing import bins
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import Classes, HostLoad, Kinds, PackingTask


class Relaxation:
    """``best`` is for the task without quotas, and passes its gains on to ``whole``."""

    def __init__(self, whole: Incumbent) -> None:
        self._whole = whole
        relaxed, self._kind, self._class = _relaxed(whole.task)
        #: Which kinds of the whole task each relaxed kind stands for.
        self._merges = self._kind[:, None] == np.arange(len(relaxed.kinds))
        loads = (
            HostLoad(int(self._class[load.cls]), self._kind[load.kinds], load.drives)
            for load in whole.packing.loads
        )
        self._passed_on = Packing(relaxed, loads)
        self.best = Incumbent(relaxed, self._passed_on, self._pass_on)

    def _pass_on(self, found: Incumbent) -> None:
        whole = self._whole
        if found.packing is not self._passed_on and found.cost < whole.cost:
            self._passed_on = found.packing
            spread = Packing(whole.task, self._spread(found.packing))
            whole.offer(spread.loads + first_fit(spread.rest).loads)
        whole.raise_bound(found.bound)

    def _spread(self, packing: Packing) -> list[HostLoad]:
        """Give each load the host that the most members wait for, and them its places.

        The other places go to units without a quota, or else stay empty.
        """
        task = self._whole.task
        hosts, demand = task.count.copy(), task.demand.copy()
        quotas, merges = task.quotas.copy(), self._merges.astype(float)
        loads = []
        for load, places in zip(packing.loads, packing.counts, strict=True):
            options = np.flatnonzero((self._class == load.cls) & (hosts > 0))
            most = task.subtask(demand, hosts, quotas).max_units(options)
            units = np.minimum(most @ merges, places).sum(axis=1)
            # The share of each relaxed kind's waiting units that need this rack.
            waiting = (most * task.apart) @ merges / np.maximum(demand @ merges, 1)
            choice = np.lexsort((hosts[options], waiting @ places, units))[-1]
            cls = int(options[choice])
            hosts[cls] -= 1
            loads.append(self._fill(load, cls, most[choice], demand, quotas))
        return loads

    def _fill(
        self, load: HostLoad, cls: int, most: Ints, demand: Ints, quotas: Ints
    ) -> HostLoad:
        """Return a load in the whole task's kinds, and deduct it from the arguments."""
        task = self._whole.task
        free, quota_of = task.classes.free[cls].copy(), task.classes.quota_of[cls]
        kinds = np.full(len(load.kinds), -1)
        for place, merged in enumerate(load.kinds):
            own = np.flatnonzero(self._merges[:, merged] & (most > 0))
            own = own[(quota_of[own] < 0) | (quotas[quota_of[own]] > 0)]
            own = own[(task.kinds.need[own] <= free).all(axis=1)]
            if len(own):
                kind = kinds[place] = own[
                    np.lexsort((demand[own], task.apart[own]))[-1]
                ]
                most[kind] -= 1
                demand[kind] -= 1
                free -= task.kinds.need[kind]
                quotas[quota_of[kind]] -= quota_of[kind] >= 0
        return HostLoad(cls, kinds[kinds >= 0], load.drives[kinds >= 0])


def _relaxed(task: PackingTask) -> tuple[PackingTask, Ints, Ints]:
    """Return the task without its quotas' groups, and the new kinds and classes."""
    kinds, classes = task.kinds, task.classes
    dropped = kinds.need[task.apart].sum(axis=0) > 0
    dropped[: kinds.resource_count] = False
    need, free = kinds.need[:, ~dropped], classes.free[:, ~dropped]
    ruled_out = (classes.free[:, dropped] == 0) @ (kinds.need[:, dropped] > 0).T
    most = bins.max_units_by_kind(
        Kinds(need, kinds.disk_sets, kinds.resource_count),
        (classes.max_units > 0) | ruled_out,
        free,
        classes.drives,
        classes.tags,
    )

    alike = [need, kinds.disks, kinds.tags, kinds.first_disks, most.T]
    first, new_kind = group_equal_rows(np.column_stack(alike))
    disk_sets = tuple(kinds.disk_sets[kind] for kind in first)
    kinds, most = Kinds(need[first], disk_sets, kinds.resource_count), most[:, first]

    prices = np.column_stack([classes.cost, classes.rate]).view(np.int64)
    alike = [free, classes.drives, classes.tags, most, prices]
    first, new_class = group_equal_rows(np.column_stack(alike))
    host = free[first], classes.drives[first], classes.tags[first]
    cost, rate, most = classes.cost[first], classes.rate[first], most[first]
    classes = Classes(*host, cost, rate, most, np.full(most.shape, -1, np.int32))

    demand = np.bincount(new_kind, task.demand).astype(int)
    count = np.bincount(new_class, task.count).astype(int)
    quotas = task.quotas[:0]
    relaxed = PackingTask(kinds, classes, demand, count, quotas, task.integer_costs)
    return relaxed, new_kind, new_class

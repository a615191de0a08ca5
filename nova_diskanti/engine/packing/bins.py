"""Filling many hosts at once with array operations, one unit per host and step."""

from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints
from nova_diskanti.engine.packing import layouts, tags
from nova_diskanti.engine.packing.tags import EMPTY, TaggedSets
from nova_diskanti.engine.packing.task import HostLoad, Kinds, PackingTask


class Bins:
    """One row for each of ``classes``, which may repeat. All start empty.

    The rows are independent: where they stand for the hosts of one packing, the caller
    keeps to the quotas.
    """

    def __init__(self, task: PackingTask, classes: Ints) -> None:
        self._task, self._kinds = task, task.kinds
        self.classes = classes
        self.free = task.classes.free[classes]
        self.drives = task.classes.drives[classes]
        self.tags = task.classes.tags[classes]
        self.counts = np.zeros((len(classes), len(task.kinds)), np.int32)
        nothing = np.empty(0, int)
        width = task.kinds.disks.shape[1]
        self._log = [(nothing, nothing, np.empty((0, width), np.int16))]

    def max_units(self, rows: Ints, kind: int) -> Ints:
        """Return an upper bound on how many more units of a kind fit each row."""
        need, disk_sets = self._kinds.need[kind], self._kinds.disk_sets[kind]
        free, drives = self.free[rows], self.drives[rows]
        return max_units(need, disk_sets, free, drives, self.tags[rows])

    def put(
        self,
        rows: Ints,
        kinds: Ints,
        best_fit: Bools | bool = False,
        by_rank: Bools | bool = True,
    ) -> Bools:
        """Add a unit to each row, and return where its disks found drives.

        The caller has checked the other resources. Disks go to the emptiest drive, or
        where ``best_fit`` to the fullest that has enough space; where ``by_rank``,
        only among those lowest in ``drive_ranks``. Every such rule finds drives for
        one instance if any exist, unless it ``needs_matching``.
        """
        chosen, done, free_gb = self._choose(rows, kinds, best_fit, by_rank)
        if not done.all():
            rows, kinds = rows[done], kinds[done]
            chosen, free_gb = chosen[done], free_gb[done]
        self.drives[rows] = free_gb
        self._add(rows, kinds, chosen)
        return done

    def scarcity(self, rows: Ints, kind: int) -> Ints:
        """Return the total rank of the drives that a unit would take on each row."""
        chosen, _, _ = self._choose(rows, np.full(len(rows), kind), False, True)
        ranks = self._task.drive_ranks[self.tags[rows[:, None], chosen]]
        return (ranks * (chosen >= 0)).sum(axis=1)

    def _choose(
        self, rows: Ints, kinds: Ints, best_fit: Bools | bool, by_rank: Bools | bool
    ) -> tuple[Ints, Bools, Ints]:
        """Return each disk's drive, where all have one, and the space that is left."""
        sizes, first = self._kinds.disks[kinds], self._kinds.first_disks[kinds]
        free_gb, tagged = self.drives[rows], self._kinds.tagged
        sign = np.full(len(rows), 2 * best_fit - 1)[:, None]
        if tagged:
            wanted, drive_tags = self._kinds.tags[kinds], self.tags[rows]
            ranked = np.full(len(rows), by_rank)[:, None]
        taken = np.zeros(free_gb.shape, bool)
        chosen = np.full(sizes.shape, -1, np.int16)
        done = np.ones(len(rows), bool)
        for disk in range(sizes.shape[1]):
            [at] = (sizes[:, disk] >= 0).nonzero()
            if not len(at):
                break
            if disk:
                taken[first[:, disk]] = False
            # A slice of all the rows is much quicker than a list of them.
            some = slice(None) if len(at) == len(rows) else at
            size, left = sizes[some, disk], free_gb[some]
            usable = (left >= size[:, None]) & ~taken[some]
            order, ranks = left * sign[some], None
            if tagged:
                have, alone = drive_tags[some], wanted[some, disk] & EMPTY > 0
                usable &= tags.has(have, wanted[some, disk][:, None])
                order[alone] = left[alone]
                ranks = self._task.drive_ranks[have] * ranked[some]
            drive, found = layouts.choose(order, usable, ranks)
            if tagged:
                drive_tags[at, drive] &= ~EMPTY
                size = np.where(alone, free_gb[at, drive] + 1, size)
            done[some] &= found
            free_gb[at, drive] -= size
            taken[at, drive] = True
            chosen[some, disk] = drive
        return chosen, done, free_gb

    def put_by_matching(self, rows: Ints, kind: int) -> Bools:
        """Add a unit to the rows where ``put`` failed, wherever that was its fault."""
        done = np.zeros(len(rows), bool)
        disks, *others = self._kinds.disk_sets[kind]
        if others or not layouts.needs_matching(disks):
            return done
        chosen = np.full((len(rows), self._kinds.disks.shape[1]), -1, np.int16)
        for at in np.flatnonzero(self.max_units(rows, kind)):
            row = rows[at]
            if layout := layouts.matched(disks, self.drives[row], self.tags[row]):
                chosen[at, : len(layout)], done[at] = layout, True
                self.drives[row, layout] -= [disk.gb for disk in disks]
        self._add(rows[done], np.full(done.sum(), kind), chosen[done])
        return done

    def fill(
        self,
        rows: Ints,
        kind: int,
        counts: Ints,
        best_fit: bool = False,
        by_rank: bool = True,
    ) -> Ints:
        """Add up to ``counts`` units of a kind to rows; return how many went in."""
        added = np.zeros(len(rows), int)
        at = np.flatnonzero(counts)
        while len(at):
            done = self.put(rows[at], np.full(len(at), kind), best_fit, by_rank)
            if self._kinds.tagged and not done.all():
                done[~done] = self.put_by_matching(rows[at[~done]], kind)
            at = at[done]
            added[at] += 1
            at = at[added[at] < counts[at]]
        return added

    def _add(self, rows: Ints, kinds: Ints, chosen: Ints) -> None:
        """Record a unit on each row. The space of its disks is taken already."""
        self.free[rows] -= self._kinds.need[kinds]
        self.counts[rows, kinds] += 1
        self._record(rows, kinds, chosen)

    def _record(self, rows: Ints, kinds: Ints, chosen: Ints) -> None:
        self._log.append((rows, kinds, chosen))
        if self._kinds.tagged:
            unit, disk = np.nonzero(chosen >= 0)
            row, drive = rows[unit], chosen[unit, disk]
            self.tags[row, drive] &= ~EMPTY
            alone = self._kinds.tags[kinds[unit], disk] & EMPTY > 0
            self.drives[row[alone], drive[alone]] = -1

    def preload(self, loads: Sequence[HostLoad], keep: Bools) -> None:
        """Give the first rows these loads, but only the units marked in ``keep``."""
        lengths = [len(load.kinds) for load in loads]
        rows = np.repeat(np.arange(len(loads)), lengths)[keep]
        kinds = np.concatenate([load.kinds for load in loads])[keep]
        chosen = np.concatenate([load.drives for load in loads])[keep]
        np.add.at(self.counts, (rows, kinds), 1)
        self.free[: len(loads)] -= self.counts[: len(loads)] @ self._kinds.need
        unit, disk = np.nonzero(chosen >= 0)
        sizes = self._kinds.disks[kinds[unit], disk]
        np.subtract.at(self.drives, (rows[unit], chosen[unit, disk]), sizes)
        self._record(rows, kinds, chosen)

    def loads(self, rows: Ints) -> list[HostLoad]:
        owners, kinds, chosen = map(np.concatenate, zip(*self._log, strict=True))
        units = np.flatnonzero(np.isin(owners, rows))
        units = units[np.argsort(owners[units], kind="stable")]
        owners, kinds, chosen = owners[units], kinds[units], chosen[units]
        spans = map(slice, *np.searchsorted(owners, [rows, rows + 1]).tolist())
        return [
            HostLoad(cls, kinds[span], chosen[span])
            for cls, span in zip(self.classes[rows].tolist(), spans, strict=True)
        ]


def max_units_by_kind(
    kinds: Kinds, allowed: Bools, free: Ints, drives: Ints, drive_tags: Ints
) -> Ints:
    """Return ``max_units`` for each host and kind, or 0 where it is not allowed."""
    most = allowed.astype(int)
    for k, disk_sets in enumerate(kinds.disk_sets):
        most[:, k] *= max_units(kinds.need[k], disk_sets, free, drives, drive_tags)
    return most


def max_units(
    need: Ints, disk_sets: TaggedSets, free: Ints, drives: Ints, drive_tags: Ints
) -> Ints:
    """Return an upper bound on the units that fit each host."""
    limit = tags.max_units(disk_sets, drives, drive_tags)
    for resource in np.flatnonzero(need):
        limit = np.minimum(limit, free[:, resource] // need[resource])
    return np.maximum(limit, 0)

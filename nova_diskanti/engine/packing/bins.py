"""Filling many hosts at once with array operations, one unit per host and step."""

from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, sorted_descending
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.task import HostLoad, PackingTask

_UNUSABLE = np.iinfo(np.int64).max


class Bins:
    """One row for each of ``classes``, which may repeat. All start empty."""

    def __init__(self, task: PackingTask, classes: Ints) -> None:
        self._kinds = task.kinds
        self.classes = classes
        self.free = task.classes.free[classes]
        self.drives = task.classes.drives[classes]
        self.counts = np.zeros((len(classes), len(task.kinds)), np.int32)
        nothing = np.empty(0, int)
        width = task.kinds.disks.shape[1]
        self._log = [(nothing, nothing, np.empty((0, width), np.int16))]

    def max_units(self, rows: Ints, kind: int) -> Ints:
        """Return an upper bound on how many more units of a kind fit each row."""
        need, disk_sets = self._kinds.need[kind], self._kinds.disk_sets[kind]
        sorted_drives = sorted_descending(self.drives[rows])
        return max_units(need, disk_sets, self.free[rows], sorted_drives)

    def put(self, rows: Ints, kinds: Ints, best_fit: Bools | bool = False) -> Bools:
        """Add a unit to each row, and return where its disks found drives.

        The caller has checked the other resources. Disks go to the emptiest
        drive, or where ``best_fit`` to the fullest that has enough space.
        Either rule finds drives for one instance if any exist.
        """
        sizes, first = self._kinds.disks[kinds], self._kinds.first_disks[kinds]
        free_gb = self.drives[rows]
        sign = np.where(np.broadcast_to(best_fit, len(rows)), 1, -1)[:, None]
        taken = np.zeros(free_gb.shape, bool)
        chosen = np.full(sizes.shape, -1, np.int16)
        done = np.ones(len(rows), bool)
        for disk in range(sizes.shape[1]):
            at = np.flatnonzero(sizes[:, disk] >= 0)
            if not len(at):
                break
            if disk:
                taken[first[:, disk]] = False
            size, left = sizes[at, disk], free_gb[at]
            unusable = (left < size[:, None]) | taken[at]
            drive = np.where(unusable, _UNUSABLE, left * sign[at]).argmin(axis=1)
            done[at] &= ~unusable[np.arange(len(at)), drive]
            free_gb[at, drive] -= size
            taken[at, drive] = True
            chosen[at, disk] = drive
        rows, kinds = rows[done], kinds[done]
        self.drives[rows] = free_gb[done]
        self.free[rows] -= self._kinds.need[kinds]
        self.counts[rows, kinds] += 1
        self._log.append((rows, kinds, chosen[done]))
        return done

    def fill(self, rows: Ints, kind: int, counts: Ints, best_fit: bool = False) -> Ints:
        """Add up to ``counts`` units of a kind to rows; return how many went in."""
        added = np.zeros(len(rows), int)
        at = np.flatnonzero(counts)
        while len(at):
            at = at[self.put(rows[at], np.full(len(at), kind), best_fit)]
            added[at] += 1
            at = at[added[at] < counts[at]]
        return added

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
        self._log.append((rows, kinds, chosen))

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


def max_units(
    need: Ints, disk_sets: drives.DiskSets, free: Ints, sorted_drives: Ints
) -> Ints:
    """Return an upper bound on the units that fit each host; 0 if none does."""
    limit = drives.max_units(disk_sets, sorted_drives)
    for resource in np.flatnonzero(need):
        limit = np.minimum(limit, free[:, resource] // need[resource])
    if space := sum(map(sum, disk_sets)):
        limit = np.minimum(limit, np.maximum(sorted_drives, 0).sum(axis=1) // space)
    return np.maximum(limit, 0)

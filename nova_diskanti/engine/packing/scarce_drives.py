"""Moving new disks off the drives that later requests may need, host by host.

No cost depends on which drive of a host a disk is on, so a driver may return any
layout that fits. This then moves one disk at a time, for as long as that frees a scarce
class or helps to leave a drive empty.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.packing.fleet import Assignment, Fleet
from nova_diskanti.engine.packing.tags import EMPTY, TaggedDisk, mask

#: A disk, the layout of its instance, and its position in that.
_Placed = tuple[TaggedDisk, list[int], int]


def vacate(
    fleet: Fleet, assignments: list[Assignment], ranks: Ints
) -> list[Assignment]:
    """Return the same instances on the same hosts. ``ranks`` has one for each tag."""
    free, empty = fleet.usable_gb, fleet.tags & EMPTY > 0
    order = (
        ranks[fleet.tags & ~EMPTY] * (fleet.speeds.max(initial=0) + 1) + fleet.speeds
    )
    highest = np.where(free >= 0, order, 0).max(axis=1, keepdims=True)
    uneven = ((free >= 0) & (order < highest) | empty).any(axis=1)
    if not uneven.any():
        return assignments
    on_host = defaultdict(list)
    for index, assignment in enumerate(assignments):
        if uneven[assignment.host]:
            on_host[assignment.host].append(index)
    result, requests = list(assignments), fleet.problem.requests
    for host, indices in on_host.items():
        flavors = [requests[result[index].request].flavor for index in indices]
        layouts = [list(result[index].disks) for index in indices]
        drives = _Drives(*(each[host].tolist() for each in (free, fleet.tags, order)))
        drives.improve([fleet.disks[name] for name in flavors], layouts)
        for index, layout in zip(indices, layouts, strict=True):
            result[index] = result[index]._replace(disks=tuple(layout))
    return result


class _Drives:
    """The drives of one host. The lower a drive's rank, the sooner it is to be used."""

    def __init__(self, free: list[int], tags: list[int], ranks: list[int]) -> None:
        self._free, self._tags, self._ranks = free, tags, ranks
        self._disk_count = [0] * len(free)
        self._dedicated = [False] * len(free)

    def improve(
        self, instances: Sequence[Sequence[TaggedDisk]], layouts: list[list[int]]
    ) -> None:
        """Change ``layouts`` to leave drives empty, and then to free scarce classes."""
        disks = [
            (disk, layout, position)
            for own, layout in zip(instances, layouts, strict=True)
            for position, disk in enumerate(own)
        ]
        disks.sort(key=lambda entry: -entry[0].gb)
        for disk, layout, position in disks:
            self._book(disk, layout[position], +1)
        if any(tag & EMPTY for tag in self._tags):
            # Of the drives that were empty, those with the fewest disks give them up.
            counts = self._disk_count
            order = [
                (-counts[drive], rank, drive) if self._tags[drive] & EMPTY else ()
                for drive, rank in enumerate(self._ranks)
            ]
            self._descend(disks, order)
        self._descend(disks, [(rank,) for rank in self._ranks])

    def _descend(self, disks: list[_Placed], order: Sequence[tuple[int, ...]]) -> None:
        """Move disks to drives that come earlier in ``order``, until none can move."""
        earlier = [[d for d, key in enumerate(order) if key < own] for own in order]
        moved = True
        while moved:
            moved = False
            for disk, layout, position in disks:
                source = layout[position]
                targets = [
                    (order[drive], -self._free[drive], drive)
                    for drive in earlier[source]
                    if drive not in layout and self._may_move(disk, source, drive)
                ]
                if targets:
                    layout[position], moved = min(targets)[-1], True
                    self._book(disk, source, -1)
                    self._book(disk, layout[position], +1)

    def _may_move(self, disk: TaggedDisk, source: int, target: int) -> bool:
        tag, count = self._tags[target], self._disk_count[target]
        if disk.gb > self._free[target] or tag & mask(disk.tag) != disk.tag:
            return False
        if count:
            return not (disk.dedicated or self._dedicated[target])
        # An empty drive is taken only in exchange for another.
        empties = bool(self._tags[source] & EMPTY) and self._disk_count[source] == 1
        return empties or not tag & EMPTY

    def _book(self, disk: TaggedDisk, drive: int, sign: int) -> None:
        self._free[drive] -= sign * disk.gb
        self._disk_count[drive] += sign
        self._dedicated[drive] = disk.dedicated and sign > 0

"""Finding a drive for each disk: greedily on many hosts, or exactly on one."""

import itertools
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints
from nova_diskanti.engine.packing import tags
from nova_diskanti.engine.packing.tags import EMPTY, TaggedDisk, TaggedSets
from nova_diskanti.model.spread import match

_UNUSABLE = np.iinfo(np.int64).max


class Undecided(Exception):
    """The exact check ran out of steps."""


def choose(order: Ints, usable: Bools, ranks: Ints | None = None) -> tuple[Ints, Bools]:
    """Return a usable drive of each row, and whether it has one.

    Of the drives of lowest rank, that is the one lowest in ``order``.
    """
    if ranks is not None:
        ranks = np.where(usable, ranks, _UNUSABLE)
        usable = usable & (ranks == ranks.min(axis=1, keepdims=True))
    drive = np.where(usable, order, _UNUSABLE).argmin(axis=1)
    return drive, usable[np.arange(len(drive)), drive]


def needs_matching(disks: Sequence[TaggedDisk]) -> bool:
    """Return whether ``choose``, disk by disk, can miss a layout of one instance.

    That takes two disks with different tags that one drive could suit.
    """
    pairs = itertools.combinations(sorted({disk.tag for disk in disks}), 2)
    return any(low <= EMPTY or low | EMPTY == high for low, high in pairs)


def matched(
    disks: Sequence[TaggedDisk], free: Ints, drive_tags: Ints
) -> list[int] | None:
    """Return a drive for each disk of one instance, or None if there is no way."""
    suits = (tags.has(drive_tags, tag) & (free >= gb) for gb, tag in disks)
    return match([np.flatnonzero(drives).tolist() for drives in suits])


class ExactCheck:
    """A depth-first search for a layout, with one budget of steps for all calls."""

    def __init__(self, steps: int) -> None:
        self._steps = steps

    def arrange(
        self, disk_sets: TaggedSets, drives: Sequence[int], drive_tags: Sequence[int]
    ) -> list[list[int]] | None:
        """Return a drive for each disk of each instance, or None if there is none."""
        order = sorted(range(len(disk_sets)), key=disk_sets.__getitem__, reverse=True)
        if sum(map(len, disk_sets)) > 400:
            raise Undecided
        # A drive is one number: its free space, and in the lowest bits its tag.
        asked = (tag for disks in disk_sets for _, tag in disks)
        shift = max(EMPTY, *drive_tags, *asked).bit_length()
        free = [gb << shift | tag for gb, tag in zip(drives, drive_tags, strict=True)]
        disks = [
            (i, gb << shift, tags.mask(tag) % (1 << shift), tag)
            for i in order
            for gb, tag in disk_sets[i]
        ]
        sizes = [disk[1] for disk in reversed(disks)]
        left = list(itertools.accumulate(sizes))[::-1]
        smallest = list(itertools.accumulate(sizes, min))[::-1]
        layout: list[list[int]] = [[] for _ in disk_sets]
        dead_ends = set()

        def place(position: int) -> bool:
            if position == len(disks):
                return True
            self._steps -= 1
            if self._steps < 0:
                raise Undecided
            instance, size, bits, tag = disks[position]
            taken = layout[instance]
            if not taken:
                state = (position, *sorted(free))
                usable = sum(space for space in free if space >= smallest[position])
                if state in dead_ends or usable < left[position]:
                    return False
                dead_ends.add(state)
            # Drives with equal free space and tag are interchangeable: try one of each.
            choices = {
                space: drive
                for drive, space in enumerate(free)
                if space >= size and drive not in taken and space & bits == tag
            }
            for space, drive in sorted(choices.items(), reverse=True):
                free[drive] = -1 if tag & EMPTY else (space - size) & ~EMPTY
                taken.append(drive)
                if place(position + 1):
                    return True
                taken.pop()
                free[drive] = space
            return False

        return layout if place(0) else None

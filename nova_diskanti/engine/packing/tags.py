"""Drive classes and dedicated disks as arrays, and the limits that they set.

A drive's *tag* is twice the number of its class, plus ``EMPTY`` while a dedicated disk
could take it. A disk's tag is what it asks of its drive, so 0 asks for nothing. The
disks that have a tag can only be on drives that have it, so each bound of ``drives``
also holds for those disks and drives alone.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints, sorted_descending
from nova_diskanti.engine.packing import drives

EMPTY = 1

_Tags = TypeVar("_Tags", int, Ints)


class TaggedDisk(NamedTuple):
    gb: int
    tag: int = 0

    @property
    def dedicated(self) -> bool:
        return bool(self.tag & EMPTY)


#: The disks of one or more instances, those of each in the order of ``precedence``.
TaggedSets = tuple[tuple[TaggedDisk, ...], ...]


def precedence(disk: TaggedDisk) -> tuple[bool, bool, int]:
    """The higher, the fewer drives suit a disk, and the sooner it should choose."""
    return disk.dedicated, disk.tag > EMPTY, disk.gb


def mask(wanted: _Tags) -> _Tags:
    """Return the bits of a drive's tag that must equal ``wanted``."""
    return wanted & EMPTY | (wanted > EMPTY) * ~EMPTY


def has(tags: Ints, wanted: _Tags) -> Bools:
    """Return which tags have the class, if any, and the emptiness that is wanted."""
    return np.asarray(tags & mask(wanted) == wanted)


def select(sizes: Ints, tags: Ints, wanted: int) -> Ints:
    """Return each row's sizes that have a tag, largest first, and -1 for the rest."""
    if wanted:
        sizes = np.where(has(tags, wanted), sizes, -1)
    return sorted_descending(sizes)


@functools.lru_cache(4096)
def sizes_with(disk_sets: TaggedSets, wanted: int) -> drives.DiskSets:
    """Return each instance's disks that ask for a tag, as sizes."""
    bits = mask(wanted)
    return tuple(
        tuple(sorted((gb for gb, tag in disks if tag & bits == wanted), reverse=True))
        for disks in disk_sets
    )


def asked(kinds: Iterable[TaggedSets]) -> list[int]:
    """Return the tags that are worth a limit of their own, 0 first."""
    found = {disk.tag for kind in kinds for disks in kind for disk in disks}
    if sum(tag & EMPTY for tag in found) > 1:
        found.add(EMPTY)
    return sorted({0, *found, *(tag & ~EMPTY for tag in found)})


def enlarged(disk_sets: TaggedSets, free: Ints, tags: Ints) -> TaggedSets:
    """Give each dedicated disk the size of the smallest of these drives that takes it.

    It fits the same drives as before, and counts for the space that it withholds.
    """

    if not any(tag & EMPTY for disks in disk_sets for _, tag in disks):
        return disk_sets

    def whole(disk: TaggedDisk) -> TaggedDisk:
        fitting = free[has(tags, disk.tag) & (free >= disk.gb)]
        return disk._replace(gb=int(fitting.min())) if len(fitting) else disk

    return tuple(
        tuple(whole(disk) if disk.dedicated else disk for disk in disks)
        for disks in disk_sets
    )


def max_units(disk_sets: TaggedSets, free: Ints, tags: Ints) -> Ints:
    """Return an upper bound on the copies that fit each row of drives."""
    disk_sets = enlarged(disk_sets, free, tags)
    limit = np.full(len(free), drives.UNLIMITED)
    for tag in asked([disk_sets]):
        sizes, space = sizes_with(disk_sets, tag), select(free, tags, tag)
        if tag & EMPTY:
            need, have = _whole_drives([sizes], space)
            limit = np.minimum(limit, (have // need).min(axis=1))
            continue
        limit = np.minimum(limit, drives.max_units(sizes, space))
        alone = list(map(len, sizes_with(disk_sets, tag | EMPTY)))
        if any(alone):
            # The shared disks of one instance need drives beside the dedicated ones.
            shared = max(len(own) - n for own, n in zip(sizes, alone, strict=True))
            spare = np.maximum((space >= 0).sum(axis=1) - shared, 0)
            limit = np.minimum(limit, spare // sum(alone))
    return limit


def implied_resources(
    kinds: Sequence[TaggedSets], free: Ints, tags: Ints
) -> tuple[Ints, Ints]:
    """Return ``drives.implied_resources`` for each tag, side by side."""
    kinds = [enlarged(kind, free, tags) for kind in kinds]
    blocks = [
        (_whole_drives if tag & EMPTY else drives.implied_resources)(
            [sizes_with(kind, tag) for kind in kinds], select(free, tags, tag)
        )
        for tag in asked(kinds)
    ]
    need, have = zip(*blocks, strict=True)
    return np.hstack(need), np.hstack(have)


def _whole_drives(kinds: Sequence[drives.DiskSets], empty: Ints) -> tuple[Ints, Ints]:
    """For each size, count the dedicated disks and the drives of at least that size."""
    disks = [[gb for sizes in kind for gb in sizes] for kind in kinds]
    sizes = sorted({gb for own in disks for gb in own})
    need = [[sum(gb >= size for gb in own) for size in sizes] for own in disks]
    return np.array(need, int), (empty[:, :, None] >= sizes).sum(axis=1)

"""Virtual disks on the drives of one host, no two of an instance together."""

import itertools
from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import Ints

#: The disks of one or more instances, those of each largest first.
DiskSets = tuple[tuple[int, ...], ...]

#: Stands for "no limit" in a count.
UNLIMITED = 2**31


def profile(disk_sets: DiskSets) -> list[int]:
    """Return what the emptiest drives must have free, largest first.

    For one instance this is exact: it fits if and only if its disks and the
    drives, both sorted, compare pairwise.
    """
    return [max(sizes) for sizes in itertools.zip_longest(*disk_sets, fillvalue=0)]


def max_units(disk_sets: DiskSets, drives: Ints) -> Ints:
    """Return an upper bound on the copies that fit each row of sorted drives."""
    limit = np.full(len(drives), UNLIMITED)
    if len(profile(disk_sets)) > drives.shape[1]:
        return limit * 0
    space = np.maximum(drives, 0)
    for size in {size for disk_set in disk_sets for size in disk_set}:
        slots = space // size if size else (drives >= 0) * UNLIMITED
        # An instance has at most one disk on each of the ``skip`` largest
        # drives, so its other disks of this size or more are on the rest.
        large = [sum(disk >= size for disk in disk_set) for disk_set in disk_sets]
        for skip in range(max(large)):
            disks = sum(max(0, count - skip) for count in large)
            limit = np.minimum(limit, slots[:, skip:].sum(axis=1) // disks)
    if total := sum(map(sum, disk_sets)):
        limit = np.minimum(limit, space.sum(axis=1) // total)
    return limit


def implied_resources(kinds: Sequence[DiskSets], drives: Ints) -> tuple[Ints, Ints]:
    """Return needs and capacities of derived resources that any layout respects.

    Models without drive variables use them to rule out most of what cannot fit:
    the space left once the largest drives are set aside, and the number of
    slots of each of the largest disk sizes.
    """
    space = np.maximum(drives, 0)
    need, free = [], []
    for skip in range(max([1, *(len(disks) for kind in kinds for disks in kind)])):
        need.append([sum(sum(disks[skip:]) for disks in kind) for kind in kinds])
        free.append(space[:, skip:].sum(axis=1))
    sizes = {size for kind in kinds for disks in kind for size in disks if size}
    for size in sorted(sizes)[-24:]:
        need.append([sum(d // size for disks in kind for d in disks) for kind in kinds])
        free.append((space // size).sum(axis=1))
    return np.array(need, int).T, np.array(free).T


def split(uses: Ints, instances: int) -> list[list[int]]:
    """Split counts of disks on drives into one valid layout for each instance.

    ``uses[j, d]`` says how often disk ``j`` of a flavor is on drive ``d``. Each
    row sums to ``instances`` and no column exceeds it. By König's theorem some
    matching then covers every disk and every drive that is at that limit, and
    taking it away leaves the same situation with one instance fewer.
    """
    import networkx  # slow to import, and most searches never come here

    uses = uses.copy()
    disks, width = uses.shape
    layouts = []
    for left in range(instances, 0, -1):
        # Dummy disks are matched to the drives that this instance may leave out.
        spare = np.tile(uses.sum(axis=0) < left, (width - disks, 1))
        edges = np.argwhere(np.vstack([uses, spare])) + np.array([0, width])
        graph = networkx.Graph(edges.tolist())
        matching = networkx.bipartite.hopcroft_karp_matching(graph, range(width))
        layout = [matching[disk] - width for disk in range(disks)]
        uses[np.arange(disks), layout] -= 1
        layouts.append(layout)
    return layouts

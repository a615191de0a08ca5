"""Making configurations for classes that have too many to list.

Many hosts are filled at once, each by a greedy rule with its own random bias.
Some start empty and some from a part of a configuration that the LP uses. This
finds good columns fast, but as a heuristic it gives no bound.
"""

from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine import arrays
from nova_diskanti.engine.arrays import Bools, Floats, Ints, occurrence_index
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.task import HostLoad, PackingTask
from nova_diskanti.engine.search import Search

#: The share of hosts on which disks keep off scarce drives where they can.
_BY_RANK = 0.7


def sample(
    task: PackingTask,
    prices: Floats,
    classes: Ints,
    parents: Sequence[HostLoad],
    search: Search,
) -> Bins:
    """Fill a host for each of ``parents`` and ``classes`` with the units of most value.

    ``prices`` has two rows, each a value for every kind and then for every quota. Each
    host uses a random blend of the two.
    """
    rng = search.rng
    parent_classes = np.array([parent.cls for parent in parents], int)
    bins = Bins(task, np.concatenate([parent_classes, classes]))
    hosts = len(bins.classes)
    if parents:
        lengths = [len(parent.kinds) for parent in parents]
        keep_chance = np.repeat(rng.uniform(0.4, 0.95, len(parents)), lengths)
        bins.preload(parents, rng.random(len(keep_chance)) < keep_chance)

    kinds = task.wanted
    blend = rng.random((hosts, 1)) ** 2
    now, average = (
        row[kinds] - task.charges(bins.classes, row[len(task.kinds) :])[:, kinds]
        for row in prices
    )
    value = (1 - blend) * now + blend * average
    room = task.max_units(bins.classes)[:, kinds] - bins.counts[:, kinds]
    room[value <= 0] = 0
    # Favouring large kinds leaves the small ones to fill the gaps.
    score = (value * task.size[kinds] ** rng.uniform(0, 0.5, (hosts, 1))).astype("f4")
    noise = np.exp(rng.normal(size=(2 * hosts, len(kinds))) * 0.15).astype("f4")
    score *= noise[:hosts] ** rng.uniform(0, 2, (hosts, 1)).astype("f4")
    resource_weights = rng.random((hosts, task.kinds.volume.shape[1])) ** 2 + 0.01
    best_fit = rng.random(hosts)
    by_rank = (
        rng.random(hosts) < _BY_RANK if task.kinds.tagged else np.ones(hosts, bool)
    )
    sizes = task.kinds.volume[kinds].T.astype("f4")
    fit_test = _FitTest(task, kinds)

    rows, allowed = np.arange(hosts), room > 0
    while len(rows) and not search.stop.expired:
        free = bins.free[rows]
        drives = task.kinds.by_tag(bins.drives[rows], bins.tags[rows])
        allowed &= fit_test.fits(free, drives)
        unfilled = allowed.any(axis=1)
        if not unfilled.all():
            rows, allowed, score = rows[unfilled], allowed[unfilled], score[unfilled]
            free, drives = free[unfilled], [some[unfilled] for some in drives]
        # A unit weighs the share that it takes of what the host has left.
        left = task.kinds.volume_of(free[:, : task.kinds.resource_count], drives)
        weight = (resource_weights[rows] / (left + 1)).astype("f4") @ sizes + 1e-9
        shift = rng.integers(hosts)
        choice = (allowed * score * noise[shift : shift + len(rows)] / weight).argmax(1)
        fullest = rng.random(len(rows)) < best_fit[rows]
        done = bins.put(rows, kinds[choice], fullest, by_rank[rows])
        room[rows, choice] -= 1
        allowed[np.arange(len(rows)), choice] &= done & (room[rows, choice] > 0)
    return bins


def pick(classes: Ints, counts: Ints, gains: Floats, each: int) -> Ints:
    """Return up to ``each`` distinct rows of a class: those that gain the most."""
    rows = np.flatnonzero(gains > 0)
    rows = rows[np.argsort(-gains[rows], kind="stable")]
    hashes = counts[rows] @ arrays.hash_weights(counts.shape[1]) + classes[rows]
    rows = rows[occurrence_index(hashes) == 0]
    return rows[occurrence_index(classes[rows]) < each]


class _FitTest:
    """Tells which kinds fit on which hosts, looking only at what each kind uses."""

    def __init__(self, task: PackingTask, kinds: Ints) -> None:
        need, resource_count = task.kinds.need[kinds], task.kinds.resource_count
        self._needs = need[:, :resource_count].T
        # A kind is in one anti-affinity group at most.
        self._grouped, group = np.nonzero(need[:, resource_count:])
        self._group = group + resource_count
        self._profiles = [
            [row for row in profile[kinds].T if row.max() >= 0]
            for profile in task.kinds.profiles
        ]

    def fits(self, free: Ints, drives_by_tag: Sequence[Ints]) -> Bools:
        fits = np.ones((len(free), self._needs.shape[1]), bool)
        for have, need in zip(free.T, self._needs, strict=False):
            fits &= have[:, None] >= need
        for drives, profile in zip(drives_by_tag, self._profiles, strict=True):
            for have, need in zip(drives.T, profile, strict=False):
                fits &= have[:, None] >= need
        if len(self._grouped):
            fits[:, self._grouped] &= free[:, self._group] > 0
        return fits

"""Making configurations for classes that have too many to list.

Many hosts are filled at once, each by a greedy rule with its own random bias.
Some start empty and some from a part of a configuration that the LP uses. This
finds good columns fast, and proves nothing.
"""

from collections.abc import Sequence

import numpy as np

from nova_diskanti.engine.arrays import (
    Bools,
    Floats,
    Ints,
    falling,
    padded,
    ranks,
    salts,
)
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.task import VCPUS, Load, Task, volume
from nova_diskanti.engine.stop import Stop


def sample(
    task: Task,
    prices: Floats,
    classes: Ints,
    parents: Sequence[Load],
    rng: np.random.Generator,
    stop: Stop,
) -> Bins:
    """Fill a host for each of ``parents`` and ``classes`` with what is worth most.

    ``prices`` has two rows, each a worth for every kind. A host goes by a
    random blend of them.
    """
    inherited = np.array([parent.cls for parent in parents], int)
    bins = Bins(task, np.concatenate([inherited, classes]))
    hosts = len(bins.classes)
    if parents:
        lengths = [len(parent.kinds) for parent in parents]
        survival = np.repeat(rng.uniform(0.4, 0.95, len(parents)), lengths)
        bins.preload(parents, rng.random(len(survival)) < survival)

    kinds = task.wanted
    blend = rng.random((hosts, 1)) ** 2
    worth = (1 - blend) * prices[0, kinds] + blend * prices[1, kinds]
    worth -= np.outer(task.classes.rate[bins.classes], task.kinds.need[kinds, VCPUS])
    quota = task.most(bins.classes)[:, kinds] - bins.counts[:, kinds]
    quota[worth <= 0] = 0
    # Favouring large kinds leaves the small ones to fill the gaps.
    appeal = (worth * task.size[kinds] ** rng.uniform(0, 0.5, (hosts, 1))).astype("f4")
    noise = np.exp(rng.normal(size=(2 * hosts, len(kinds))) * 0.15).astype("f4")
    appeal *= noise[:hosts] ** rng.uniform(0, 2, (hosts, 1)).astype("f4")
    emphasis = rng.random((hosts, task.kinds.physical + 1)) ** 2 + 0.01
    snug = rng.random(hosts)
    sizes = task.kinds.volume[kinds].T.astype("f4")
    sieve = _Sieve(task, kinds)

    rows, open_ = np.arange(hosts), quota > 0
    while len(rows) and not stop.expired:
        free, drives = bins.free[rows], falling(bins.drives[rows])
        open_ &= sieve.fits(free, drives)
        alive = open_.any(axis=1)
        if not alive.all():
            rows, open_, appeal = rows[alive], open_[alive], appeal[alive]
            free, drives = free[alive], drives[alive]
        # A unit weighs the share that it takes of what the host has left.
        left = volume(free[:, : task.kinds.physical], drives)
        weight = (emphasis[rows] / (left + 1)).astype("f4") @ sizes + 1e-9
        shift = rng.integers(hosts)
        choice = (open_ * appeal * noise[shift : shift + len(rows)] / weight).argmax(1)
        done = bins.put(rows, kinds[choice], rng.random(len(rows)) < snug[rows])
        quota[rows, choice] -= 1
        open_[np.arange(len(rows)), choice] &= done & (quota[rows, choice] > 0)
    return bins


def pick(classes: Ints, counts: Ints, gains: Floats, each: int) -> Ints:
    """Return up to ``each`` distinct rows of a class: those that gain the most."""
    rows = np.flatnonzero(gains > 0)
    rows = rows[np.argsort(-gains[rows], kind="stable")]
    rows = rows[ranks(counts[rows] @ salts(counts.shape[1]) + classes[rows]) == 0]
    return rows[ranks(classes[rows]) < each]


class _Sieve:
    """Tells which kinds fit on which hosts, looking only at what each kind uses."""

    def __init__(self, task: Task, kinds: Ints) -> None:
        need = task.kinds.need[kinds]
        self._physical = need[:, : task.kinds.physical].T
        # A kind is in one anti-affinity group at most.
        groups = [np.flatnonzero(row[task.kinds.physical :]).tolist() for row in need]
        group = padded(groups)[:, 0]
        self._grouped = np.flatnonzero(group >= 0)
        self._group = group[self._grouped] + task.kinds.physical
        self._profile = [row for row in task.kinds.profile[kinds].T if row.max() >= 0]

    def fits(self, free: Ints, drives: Ints) -> Bools:
        fits = np.ones((len(free), self._physical.shape[1]), bool)
        for have, need in zip(free.T, self._physical, strict=False):
            fits &= have[:, None] >= need
        for have, need in zip(drives.T, self._profile, strict=False):
            fits &= have[:, None] >= need
        if len(self._grouped):
            fits[:, self._grouped] &= free[:, self._group] > 0
        return fits

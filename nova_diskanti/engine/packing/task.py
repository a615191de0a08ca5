"""A problem as arrays: kinds of instance, classes of host, and loads.

A *class* is a set of interchangeable hosts, and a *kind* a set of interchangeable
*units*. A unit is one instance, or all the new members of an affinity group that has
no host yet. An anti-affinity group is one more counted resource. So the search sees
neither names nor server groups.

A group across racks or zones also has a *quota* in each of those, which the hosts there
share. Hosts that draw on different quotas are in different classes.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nova_diskanti.engine.arrays import Bools, Floats, Ints, occurrence_index, padded
from nova_diskanti.engine.packing import drives, tags
from nova_diskanti.engine.packing.tags import EMPTY, TaggedSets

#: The column of ``need`` and ``free`` that the load-dependent cost is paid on.
VCPUS = 0


@dataclass(frozen=True, eq=False)
class Kinds:
    """What one unit of each kind needs. Units of a kind are interchangeable.

    The first ``resource_count`` columns of ``need`` are resources, the rest groups.
    """

    need: Ints
    disk_sets: tuple[TaggedSets, ...]
    resource_count: int

    def __len__(self) -> int:
        return len(self.disk_sets)

    @cached_property
    def disks(self) -> Ints:
        """Each kind's disks, one instance after another, padded with -1."""
        return padded([[gb for disks in p for gb, _ in disks] for p in self.disk_sets])

    @cached_property
    def tags(self) -> Ints:
        """What each of ``disks`` asks of its drive."""
        asked = [[tag for disks in p for _, tag in disks] for p in self.disk_sets]
        return padded(asked).clip(0)

    @cached_property
    def asked(self) -> list[int]:
        """The tags that have a column in ``volume``."""
        return tags.asked(self.disk_sets)

    @cached_property
    def tagged(self) -> bool:
        """Whether any disk has a class or is dedicated."""
        return len(self.asked) > 1

    @cached_property
    def first_disks(self) -> Bools:
        """Where in ``disks`` a new instance begins."""
        marks = [
            [j == 0 for disks in p for j in range(len(disks))] for p in self.disk_sets
        ]
        return padded(marks) > 0

    @cached_property
    def profiles(self) -> list[Ints]:
        """For each of ``asked``, what the emptiest drives with it must have free."""
        return [
            padded([drives.profile(tags.sizes_with(p, tag)) for p in self.disk_sets])
            for tag in self.asked
        ]

    @cached_property
    def volume(self) -> Ints:
        """Each kind's resources, then what it takes of the drives with each tag."""
        resources = self.need[:, : self.resource_count]
        return self.volume_of(resources, self.by_tag(self.disks, self.tags))

    def by_tag(self, sizes: Ints, their_tags: Ints) -> list[Ints]:
        """Return, for each of ``asked``, the sizes that have it."""
        return [tags.select(sizes, their_tags, tag) for tag in self.asked]

    def volume_of(self, resources: Ints, by_tag: Sequence[Ints]) -> Ints:
        """Empty drives are counted by their number, and the others by their space."""
        space = (
            (sizes >= 0 if tag & EMPTY else np.maximum(sizes, 0)).sum(axis=1)
            for tag, sizes in zip(self.asked, by_tag, strict=True)
        )
        return np.column_stack([resources, *space])


@dataclass(frozen=True, eq=False)
class Classes:
    """What one host of each class has free, costs, and may take.

    ``drives`` is largest first, padded with -1. ``cost`` is 0 for a host in
    use, and ``rate`` is paid for each vCPU. ``max_units[c, k]`` is never less than
    the units of kind ``k`` that a host can hold, and 0 if it may hold none.
    ``quota_of[c, k]`` is the index of the quota that such a unit draws on, or -1.
    """

    free: Ints
    drives: Ints
    tags: Ints
    cost: Floats
    rate: Floats
    max_units: Ints
    quota_of: Ints

    def __len__(self) -> int:
        return len(self.cost)


@dataclass(frozen=True, eq=False)
class HostLoad:
    """What goes on one host: a configuration, and the drives that prove it fits.

    ``drives[i]`` has a drive for each of ``Kinds.disks[kinds[i]]``.
    """

    cls: int
    kinds: Ints
    drives: NDArray[np.int16]

    def within(self, limit: Ints) -> "HostLoad":
        """Return this load less the units beyond ``limit``, a count for each kind."""
        kept = occurrence_index(self.kinds) < limit[self.kinds]
        return HostLoad(self.cls, self.kinds[kept], self.drives[kept])


@dataclass(frozen=True, eq=False)
class PackingTask:
    """Put ``demand[k]`` units of each kind on at most ``count[c]`` hosts of a class.

    At most ``quotas[q]`` units may draw on a quota. Where ``integer_costs`` is set,
    every packing costs a whole number. A subtask shares its kinds and classes, so
    loads mean the same in both.
    """

    kinds: Kinds
    classes: Classes
    demand: Ints
    count: Ints
    quotas: Ints
    integer_costs: bool

    def subtask(
        self, demand: Ints, count: Ints, quotas: Ints | None = None
    ) -> "PackingTask":
        quotas = self.quotas if quotas is None else quotas
        return dataclasses.replace(self, demand=demand, count=count, quotas=quotas)

    def without_costs(self) -> "PackingTask":
        """Return the task of finding any packing at all."""
        zero = np.zeros(len(self.classes))
        classes = dataclasses.replace(self.classes, cost=zero, rate=zero)
        return dataclasses.replace(self, classes=classes, integer_costs=True)

    @cached_property
    def wanted(self) -> Ints:
        """The kinds that are in demand."""
        return np.flatnonzero(self.demand)

    @cached_property
    def usable(self) -> Ints:
        """The classes that have a host that fits some kind in demand."""
        present = np.flatnonzero(self.count)
        return present[self.max_units(present).any(axis=1)]

    @cached_property
    def apart(self) -> Bools:
        """Which kinds draw on a quota."""
        return self.classes.quota_of.max(axis=0, initial=-1) >= 0

    def max_units(self, classes: Ints | int) -> Ints:
        most = np.minimum(self.classes.max_units[classes], self.demand)
        if len(self.quotas):
            quota = self.classes.quota_of[classes]
            most = np.where(quota < 0, most, np.minimum(most, self.quotas[quota]))
        return most

    def draws(self, classes: Ints | int, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """Return rows of ``counts``, a quota that each draws on, and by how many."""
        if not len(self.quotas):
            return np.empty(0, int), np.empty(0, int), np.empty(0, int)
        row, kind = np.nonzero(counts)
        quota = self.classes.quota_of[np.broadcast_to(classes, len(counts))[row], kind]
        row, kind, quota = row[quota >= 0], kind[quota >= 0], quota[quota >= 0]
        pairs, pair = np.unique(row * len(self.quotas) + quota, return_inverse=True)
        units = np.bincount(pair, counts[row, kind]).astype(int)
        return pairs // len(self.quotas), pairs % len(self.quotas), units

    def drawn(self, classes: Ints, counts: Ints) -> Ints:
        """Return how many units of these configurations draw on each quota."""
        _, quota, units = self.draws(classes, counts)
        return np.bincount(quota, units, len(self.quotas)).astype(int)

    def charges(self, classes: Ints | int, quota_prices: Floats) -> Floats:
        """Return what a unit of each kind pays on a class for vCPUs and its quota."""
        vcpus = self.kinds.need[:, VCPUS]
        charges = np.multiply.outer(self.classes.rate[classes], vcpus)
        if len(self.quotas):
            charges += np.append(quota_prices, 0)[self.classes.quota_of[classes]]
        return charges

    @cached_property
    def capacity(self) -> Ints:
        """Each class's counterpart to ``Kinds.volume``."""
        resources = self.classes.free[:, : self.kinds.resource_count]
        by_tag = self.kinds.by_tag(self.classes.drives, self.classes.tags)
        return self.kinds.volume_of(resources, by_tag)

    def need_and_free(self, kinds: Ints, classes: Ints) -> tuple[Ints, Ints]:
        """Return a column for each real resource, then for those that drives imply."""
        disk_sets = [self.kinds.disk_sets[kind] for kind in kinds]
        space, its_tags = self.classes.drives[classes], self.classes.tags[classes]
        need, free = tags.implied_resources(disk_sets, space, its_tags)
        need = np.hstack([self.kinds.need[kinds], need])
        return need, np.hstack([self.classes.free[classes], free])

    @cached_property
    def weights(self) -> Floats:
        """A weight for each column of ``volume``: the scarcer, the higher.

        The largest kind weighs 1.
        """
        weights = self._pressure**2 / self._supply
        return weights / ((self.kinds.volume @ weights).max(initial=0) or 1)

    @cached_property
    def _supply(self) -> Floats:
        return np.maximum(self.count.astype(float) @ self.capacity, 1)

    @cached_property
    def _pressure(self) -> Floats:
        return self.demand.astype(float) @ self.kinds.volume / self._supply

    @cached_property
    def drive_ranks(self) -> Ints:
        """For each tag, how much a disk with a choice should avoid such a drive.

        An empty drive ranks above all others, and a class by the share of it in demand.
        """
        pressure = np.zeros(max(self.kinds.asked) // 2 + 1)
        for column, tag in enumerate(self.kinds.asked, self.kinds.resource_count):
            if tag > EMPTY and not tag & EMPTY:
                pressure[tag // 2] = self._pressure[column]
        ranks = pressure.argsort(kind="stable").argsort()
        return np.column_stack([ranks, ranks + len(ranks)]).ravel()

    @cached_property
    def size(self) -> Floats:
        """One positive number for how much of the cloud a unit of a kind takes."""
        return self.kinds.volume @ self.weights + 1e-3

    def load(self, cls: int, kinds: Ints, layouts: Iterable[list[int]]) -> HostLoad:
        """Return the load of these units, given the drives of each instance in turn."""
        chosen = np.full(self.kinds.disks[kinds].shape, -1, np.int16)
        chosen[self.kinds.disks[kinds] >= 0] = [d for each in layouts for d in each]
        return HostLoad(cls, kinds, chosen)

    def counts(self, loads: Iterable[HostLoad]) -> Ints:
        """Return each load's configuration: a row with a count for each kind."""
        width = len(self.kinds)
        rows = [np.bincount(load.kinds, minlength=width) for load in loads]
        return np.array(rows, int).reshape(len(rows), width)

    def costs(self, classes: Ints | int, counts: Ints) -> Floats:
        """Return the cost of each configuration on a host of its class."""
        vcpus = counts @ self.kinds.need[:, VCPUS]
        return self.classes.cost[classes] + self.classes.rate[classes] * vcpus

    @cached_property
    def max_cost(self) -> float:
        """No packing costs more than this."""
        vcpus = self.classes.free[:, VCPUS]
        return float(self.count @ (self.classes.cost + self.classes.rate * vcpus))

    def round_up(self, bound: float) -> float:
        """Return what a solver's lower bound proves, allowing for its tolerance."""
        slack = min(0.5, 1e-6 * max(1.0, abs(bound)))
        if bound - slack > self.max_cost:
            return math.inf
        if bound <= 0:
            return 0.0
        return math.ceil(bound - slack) if self.integer_costs else bound

"""A problem as arrays: kinds of instance, classes of host, and loads.

A *class* is a set of interchangeable hosts, and a *kind* a set of interchangeable
*units*. A unit is one instance, or all the new members of an affinity group that has
no host yet. An anti-affinity group is one more counted resource. So the search sees
neither names nor server groups.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nova_diskanti.engine.arrays import Bools, Floats, Ints, occurrence_index, padded
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.drives import DiskSets

#: The column of ``need`` and ``free`` that the load-dependent cost is paid on.
VCPUS = 0


@dataclass(frozen=True, eq=False)
class Kinds:
    """What one unit of each kind needs. Units of a kind are interchangeable.

    The first ``resource_count`` columns of ``need`` are resources, the rest groups.
    """

    need: Ints
    disk_sets: tuple[DiskSets, ...]
    resource_count: int

    def __len__(self) -> int:
        return len(self.disk_sets)

    @cached_property
    def disks(self) -> Ints:
        """Each kind's disks, one instance after another, padded with -1."""
        return padded([[size for disks in p for size in disks] for p in self.disk_sets])

    @cached_property
    def first_disks(self) -> Bools:
        """Where in ``disks`` a new instance begins."""
        marks = [
            [j == 0 for disks in p for j in range(len(disks))] for p in self.disk_sets
        ]
        return padded(marks) > 0

    @cached_property
    def profile(self) -> Ints:
        """What a host's emptiest drives must have free, largest first."""
        return padded([drives.profile(disk_sets) for disk_sets in self.disk_sets])

    @cached_property
    def volume(self) -> Ints:
        """Each kind's resources, then its disk space."""
        return volume(self.need[:, : self.resource_count], self.disks)


def volume(resources: Ints, sizes: Ints) -> Ints:
    return np.column_stack([resources, np.maximum(sizes, 0).sum(axis=1)])


@dataclass(frozen=True, eq=False)
class Classes:
    """What one host of each class has free, costs, and may take.

    ``drives`` is largest first, padded with -1. ``cost`` is 0 for a host in
    use, and ``rate`` is paid for each vCPU. ``max_units[c, k]`` is never less than
    the units of kind ``k`` that a host can hold, and 0 if it may hold none.
    """

    free: Ints
    drives: Ints
    cost: Floats
    rate: Floats
    max_units: Ints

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

    Where ``integer_costs`` is set, every packing costs a whole number. A subtask
    shares its kinds and classes, so loads mean the same in both.
    """

    kinds: Kinds
    classes: Classes
    demand: Ints
    count: Ints
    integer_costs: bool

    def subtask(self, demand: Ints, count: Ints) -> "PackingTask":
        return dataclasses.replace(self, demand=demand, count=count)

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

    def max_units(self, classes: Ints | int) -> Ints:
        return np.minimum(self.classes.max_units[classes], self.demand)

    @cached_property
    def capacity(self) -> Ints:
        """Each class's counterpart to ``Kinds.volume``."""
        resources = self.classes.free[:, : self.kinds.resource_count]
        return volume(resources, self.classes.drives)

    def need_and_free(self, kinds: Ints, classes: Ints) -> tuple[Ints, Ints]:
        """Return a column for each real resource, then for those that drives imply."""
        disk_sets = [self.kinds.disk_sets[kind] for kind in kinds]
        need, free = drives.implied_resources(disk_sets, self.classes.drives[classes])
        need = np.hstack([self.kinds.need[kinds], need])
        return need, np.hstack([self.classes.free[classes], free])

    @cached_property
    def weights(self) -> Floats:
        """A weight for each column of ``volume``: the scarcer, the higher.

        The largest kind weighs 1.
        """
        supply = np.maximum(self.count.astype(float) @ self.capacity, 1)
        pressure = self.demand.astype(float) @ self.kinds.volume / supply
        weights = pressure**2 / supply
        return weights / ((self.kinds.volume @ weights).max(initial=0) or 1)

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

"""A problem as arrays: kinds of instance, classes of host, and loads.

Drivers work on a Task and never see a name. Server groups are gone by now:
anti-affinity is one more counted resource, and an affinity group that has no
host yet is a single kind with the disks of several instances.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nova_diskanti.engine.arrays import Bools, Floats, Ints, padded, ranks
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.drives import Parts

#: The column of ``need`` and ``free`` that the load-dependent cost is paid on.
VCPUS = 0


@dataclass(frozen=True, eq=False)
class Kinds:
    """What one unit of each kind needs. Units of a kind are interchangeable.

    The first ``physical`` columns of ``need`` are resources, the rest groups.
    """

    need: Ints
    parts: tuple[Parts, ...]
    physical: int

    def __len__(self) -> int:
        return len(self.parts)

    @cached_property
    def disks(self) -> Ints:
        """Each kind's disks, one instance after another, padded with -1."""
        return padded([[size for part in p for size in part] for p in self.parts])

    @cached_property
    def first_disks(self) -> Bools:
        """Where in ``disks`` a new instance begins."""
        marks = [[j == 0 for part in p for j in range(len(part))] for p in self.parts]
        return padded(marks) > 0

    @cached_property
    def profile(self) -> Ints:
        """What a host's emptiest drives must have free, in falling order."""
        return padded([drives.profile(parts) for parts in self.parts])

    @cached_property
    def volume(self) -> Ints:
        """Each kind's resources, then its disk space."""
        return volume(self.need[:, : self.physical], self.disks)


def volume(resources: Ints, sizes: Ints) -> Ints:
    return np.column_stack([resources, np.maximum(sizes, 0).sum(axis=1)])


@dataclass(frozen=True, eq=False)
class Classes:
    """What one host of each class has free, costs, and may take.

    ``drives`` is in falling order, padded with -1. ``cost`` is 0 for a host in
    use, and ``rate`` is paid for each vCPU. ``most[c, k]`` is never less than
    the units of kind ``k`` that a host can hold, and 0 if it may hold none.
    """

    free: Ints
    drives: Ints
    cost: Floats
    rate: Floats
    most: Ints

    def __len__(self) -> int:
        return len(self.cost)


@dataclass(frozen=True, eq=False)
class Load:
    """What goes on one host: a configuration, and the drives that prove it fits.

    ``drives[i]`` has a drive for each of ``Kinds.disks[kinds[i]]``.
    """

    cls: int
    kinds: Ints
    drives: NDArray[np.int16]

    def within(self, limit: Ints) -> "Load":
        """Return this load less the units beyond ``limit``, a count for each kind."""
        kept = ranks(self.kinds) < limit[self.kinds]
        return Load(self.cls, self.kinds[kept], self.drives[kept])


@dataclass(frozen=True, eq=False)
class Task:
    """Put ``demand[k]`` units of each kind on at most ``count[c]`` hosts of a class.

    Where ``whole`` is set, every packing costs a whole number. A part of a task
    shares its kinds and classes, so loads mean the same in both.
    """

    kinds: Kinds
    classes: Classes
    demand: Ints
    count: Ints
    whole: bool

    def part(self, demand: Ints, count: Ints) -> "Task":
        return dataclasses.replace(self, demand=demand, count=count)

    def free_of_cost(self) -> "Task":
        """Return the task of finding any packing at all."""
        zero = np.zeros(len(self.classes))
        classes = dataclasses.replace(self.classes, cost=zero, rate=zero)
        return dataclasses.replace(self, classes=classes, whole=True)

    @cached_property
    def wanted(self) -> Ints:
        """The kinds that are in demand."""
        return np.flatnonzero(self.demand)

    @cached_property
    def usable(self) -> Ints:
        """The classes that have a host with room for something in demand."""
        present = np.flatnonzero(self.count)
        return present[self.most(present).any(axis=1)]

    def most(self, classes: Ints | int) -> Ints:
        return np.minimum(self.classes.most[classes], self.demand)

    @cached_property
    def capacity(self) -> Ints:
        """Each class's counterpart to ``Kinds.volume``."""
        return volume(self.classes.free[:, : self.kinds.physical], self.classes.drives)

    @cached_property
    def weights(self) -> Floats:
        """A worth for each column of ``volume``: the scarcer, the higher.

        The largest kind is worth 1.
        """
        supply = np.maximum(self.count.astype(float) @ self.capacity, 1)
        pressure = self.demand.astype(float) @ self.kinds.volume / supply
        weights = pressure**2 / supply
        return weights / ((self.kinds.volume @ weights).max(initial=0) or 1)

    @cached_property
    def size(self) -> Floats:
        """One positive number for how much of the cloud a unit of a kind takes."""
        return self.kinds.volume @ self.weights + 1e-3

    def load(self, cls: int, kinds: Ints, layouts: Iterable[list[int]]) -> Load:
        """Return the load of these units, given the drives of each instance in turn."""
        chosen = np.full(self.kinds.disks[kinds].shape, -1, np.int16)
        chosen[self.kinds.disks[kinds] >= 0] = [d for each in layouts for d in each]
        return Load(cls, kinds, chosen)

    def counts(self, loads: Iterable[Load]) -> Ints:
        """Return each load's configuration: a row with a count for each kind."""
        width = len(self.kinds)
        rows = [np.bincount(load.kinds, minlength=width) for load in loads]
        return np.array(rows, int).reshape(len(rows), width)

    def costs(self, classes: Ints | int, counts: Ints) -> Floats:
        """Return the cost of each configuration on a host of its class."""
        vcpus = counts @ self.kinds.need[:, VCPUS]
        return self.classes.cost[classes] + self.classes.rate[classes] * vcpus

    @cached_property
    def ceiling(self) -> float:
        """No packing costs more than this."""
        vcpus = self.classes.free[:, VCPUS]
        return float(self.count @ (self.classes.cost + self.classes.rate * vcpus))

    def round_up(self, bound: float) -> float:
        """Return what a solver's lower bound proves, allowing for its tolerance."""
        slack = min(0.5, 1e-6 * max(1.0, abs(bound)))
        if bound - slack > self.ceiling:
            return math.inf
        if bound <= 0:
            return 0.0
        return math.ceil(bound - slack) if self.whole else bound

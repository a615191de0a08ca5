"""Instances and hosts as vectors that can be summed, for bounds and headroom."""

import bisect
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from nova_diskanti.engine.arrays import Floats
from nova_diskanti.model import Host, Instance, Problem
from nova_diskanti.model.problem import Shape
from nova_diskanti.model.spread import Disk, Drive


class Volumes:
    """No drive can hold more than its own vector, so no host can, nor a set of hosts.

    The entries are each counted resource, the GB of all drives, the GB of each class
    that disks ask for, and the number of drives of each class with dedicated disks.
    """

    def __init__(self, problem: Problem) -> None:
        self._flavors = flavors = problem.flavors
        self._resources = sorted({r for one in flavors.values() for r in one.amounts})
        self.vcpus = self._resources.index("vcpus") if self._resources else 0
        self.gb = len(self._resources)
        running = {instance.flavor for instance in problem.instances}
        disks = {disk for name in running for disk in flavors[name].disks}
        self._classes = sorted({disk.drive_class for disk in disks if disk.drive_class})
        #: None stands for drives of every class.
        self._counted = sorted({d.drive_class for d in disks if d.dedicated}, key=repr)
        self.width = self.gb + 1 + len(self._classes) + len(self._counted)

        sizes: dict[str | None, set[int]] = defaultdict(set)
        for host in problem.hosts.values() if self._counted else ():
            sizes[None].update(host.disks_gb)
            for drive in host.drives:
                sizes[drive.drive_class].add(drive.free_gb)
        self._sizes = {name: sorted(found) for name, found in sizes.items()}
        self._of_disk = {disk: self._disk(disk) for disk in disks}
        self._of_flavor = {
            name: self._vector(flavors[name], map(self._disk, flavors[name].disks))
            for name in running
        }

    def load(self, instances: Iterable[Instance]) -> Floats:
        volumes = (self._of_flavor[instance.flavor] for instance in instances)
        return sum(volumes, np.zeros(self.width))

    def capacity(self, host: Host) -> Floats:
        if self.width == self.gb + 1 and not host.dedicated_drives:
            return self._vector(host, [[sum(host.disks_gb)]])
        return self._vector(host, map(self._drive, host.drives))

    def excess(self, host: Host, instances: Iterable[Instance]) -> Floats:
        """Return what is on drives beyond their capacity, and so uses up none."""
        over = -np.array([*map(self._drive, host.drives)], float)
        for instance in instances:
            disks = self._flavors[instance.flavor].disks
            for drive, disk in zip(instance.disks, disks, strict=True):
                over[drive] += self._of_disk[disk]
        excess = np.zeros(self.width)
        excess[self.gb :] = np.maximum(over, 0).sum(axis=0)
        return excess

    def _vector(self, shape: Shape, parts: Iterable[list[float]]) -> Floats:
        amounts = shape.amounts
        drives = [*map(sum, zip(*parts, strict=True))] or [0] * (self.width - self.gb)
        return np.array([*(amounts.get(r, 0) for r in self._resources), *drives], float)

    def _disk(self, disk: Disk) -> list[float]:
        """A dedicated disk uses up a drive, at the least the smallest that holds it."""
        used = disk.gb
        if disk.dedicated:
            sizes = self._sizes.get(disk.drive_class, [])
            used = min(sizes[bisect.bisect_left(sizes, used) :], default=used)
        return [
            disk.gb,
            *(used * (name == disk.drive_class) for name in self._classes),
            *(self._share(disk, name) for name in self._counted),
        ]

    def _share(self, disk: Disk, name: str | None) -> float:
        """Return the least share of one drive of a class that a disk uses up."""
        if name not in (None, disk.drive_class):
            return 0
        if disk.dedicated:
            return 1
        return disk.gb / max([1, *self._sizes.get(name, [])[-1:]])

    def _drive(self, drive: Drive) -> list[float]:
        if drive.dedicated:
            return [0] * (self.width - self.gb)
        return [
            drive.free_gb,
            *(drive.free_gb * (name == drive.drive_class) for name in self._classes),
            *(name in (None, drive.drive_class) for name in self._counted),
        ]

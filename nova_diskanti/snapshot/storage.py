"""Storage that Placement does not have as drives: assumed ones, or one total."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import os_resource_classes as orc

from nova_diskanti.model import Ledger, Problem
from nova_diskanti.model.problem import Shape

S = TypeVar("S", bound=Shape)


def assign(
    drives: Sequence[int], each: Sequence[Sequence[int]]
) -> list[tuple[int, ...]]:
    """Return a drive for each disk of each server, whether or not it fits.

    Servers go largest first, and each disk, largest first, to the emptiest drive
    that its server has used least.
    """
    free = list(drives)
    layouts = [[0] * len(sizes) for sizes in each]
    for server in sorted(range(len(each)), key=lambda server: -sum(each[server])):
        sizes, uses = each[server], [0] * len(free)
        for disk in sorted(range(len(sizes)), key=lambda disk: -sizes[disk]):
            drive = min(range(len(free)), key=lambda d: (uses[d], -free[d]))
            layouts[server][disk] = drive
            uses[drive] += 1
            free[drive] -= sizes[disk]
    return list(map(tuple, layouts))


def without_total(problem: Problem) -> Problem:
    """Leave out DISK_GB, unless it could run out before the drives do."""
    ledger = Ledger(problem)
    if any(
        flavor.resources.get(orc.DISK_GB, 0) > sum(flavor.disks_gb)
        for flavor in problem.flavors.values()
    ) or any(
        max(0, ledger.free[host].get(orc.DISK_GB, 0)) < sum(max(0, gb) for gb in free)
        for host, free in ledger.drives.items()
    ):
        return problem

    flavors = {name: _without_total(one) for name, one in problem.flavors.items()}
    hosts = {name: _without_total(one) for name, one in problem.hosts.items()}
    return dataclasses.replace(problem, flavors=flavors, hosts=hosts)


def _without_total(shape: S) -> S:
    rest = {name: n for name, n in shape.resources.items() if name != orc.DISK_GB}
    return dataclasses.replace(shape, resources=rest)

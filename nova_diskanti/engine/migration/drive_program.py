"""Where the disks on one drive go: to other drives of its host, or to other hosts."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model
from nova_diskanti.model import Instance
from nova_diskanti.model.spread import Disk

_NODES = 500
#: Each variable's coefficient in a row.
_Terms = Mapping[int, float]


class Choice(NamedTuple):
    """The instances that migrate, and the drives of those that change drives."""

    migrating: list[Instance]
    layouts: dict[Instance, tuple[int, ...]]


class DriveProgram:
    """An integer program for the fewest that stay, then migrations, then GB copied.

    It knows the host's drives once all moves are made. It does not know whether the
    migrations fit together, or the moves have an order: the caller tries a choice, and
    rules out what fails.
    """

    def __init__(
        self, cloud: SimulatedCloud, instances: Sequence[Instance], drained: int
    ) -> None:
        self._cloud, self._drained, self._model = cloud, drained, Model()
        self.size, host = len(instances), instances[0].host
        free_now = list(cloud.ledger.drives[host])
        with cloud.without(instances):
            self._drives = cloud.ledger.drives_of(host)
        self._migrates: dict[Instance, int] = {}
        #: For each disk of an instance, the variable of each drive that it may end on.
        self._on: dict[Instance, list[dict[int, int]]] = {}
        #: By drive, each variable under which a disk comes to it, or remains on it.
        self._arriving: dict[int, list[tuple[int, Disk]]] = defaultdict(list)
        self._remaining: dict[int, list[tuple[int, Disk]]] = defaultdict(list)

        migration = 1 + sum(cloud.gb(one) + 2 * len(one.disks) for one in instances)
        for one in instances:
            self._add_instance(one, migration, migration * (len(instances) + 2))
        for index in self._arriving:
            self._add_drive(index, excess_gb=max(0, -free_now[index]))

    def solve(self, search: Search) -> Choice | None:
        values = search.solver.solve(self._model, search.stop, nodes=_NODES).values
        if values is None:
            return None
        migrating = [one for one, x in self._migrates.items() if values[x] > 0.5]
        layouts = {
            one: tuple(d for on in disks for d, x in on.items() if values[x] > 0.5)
            for one, disks in self._on.items()
        }
        return Choice(migrating, {one: to for one, to in layouts.items() if to})

    def rule_out(self, failed: Choice) -> None:
        """Allow no choice that has all of these migrations and layouts."""
        chosen = [self._migrates[one] for one in failed.migrating]
        for one, layout in failed.layouts.items():
            chosen += [on[d] for on, d in zip(self._on[one], layout, strict=True)]
        self._row(dict.fromkeys(chosen, 1), upper=len(chosen) - 1)

    def migrate_only(self, instances: Collection[Instance]) -> None:
        self._forbid(x for one, x in self._migrates.items() if one not in instances)

    def keep_other_disks(self) -> None:
        """Move only the disks on the drained drive, which can be done in any order."""
        self._forbid(
            x
            for one, disks in self._on.items()
            for now, on in zip(one.disks, disks, strict=True)
            for index, x in on.items()
            if now not in (index, self._drained)
        )

    def _add_instance(self, one: Instance, migration: int, stay: int) -> None:
        cloud = self._cloud
        disks = cloud.problem.flavors[one.flavor].disks
        fits_elsewhere = not cloud.migration_blocker(one) and any(
            cloud.fit(one, host) is not None for host in cloud.targets
        )
        stays = self._variable(stay)
        self._migrates[one] = self._variable(migration + cloud.gb(one), fits_elsewhere)
        self._on[one] = []
        for now, disk in zip(one.disks, disks, strict=True):
            self._remaining[now].append((stays, disk))
            on = self._add_disk(disk, now) if cloud.may_change_drives(one) else {}
            self._on[one].append(on)
            self._row(
                dict.fromkeys([stays, self._migrates[one], *on.values()], 1), 1, 1
            )
        for index in range(len(self._drives)) if len(disks) > 1 else ():
            self._row({on[index]: 1 for on in self._on[one] if index in on}, upper=1)

    def _add_disk(self, disk: Disk, now: int) -> dict[int, int]:
        on = {}
        for index, drive in enumerate(self._drives):
            if index == self._drained:
                continue
            if index == now:
                on[index] = self._variable(0)
                self._remaining[index].append((on[index], disk))
            elif drive.takes(disk):
                wanted = drive.drive_class in self._cloud.ledger.wanted_classes
                on[index] = self._variable(
                    disk.gb + 1 + (wanted and not disk.drive_class)
                )
                self._arriving[index].append((on[index], disk))
        return on

    def _add_drive(self, index: int, excess_gb: int) -> None:
        """A drive that breaks a rule already may stay so, if it takes no disk."""
        arriving, remaining = self._arriving[index], self._remaining[index]
        shared, dedicated = self._variable(0), self._variable(0)
        self._row({shared: 1, dedicated: 1}, upper=1)
        sharing = {x: 1 for x, disk in arriving if not disk.dedicated}
        self._row({**sharing, shared: -len(sharing)}, upper=0)
        alone = {x: 1 for x, disk in arriving if disk.dedicated}
        self._row({**alone, dedicated: -1}, upper=0)
        sizes: dict[int, float] = defaultdict(float)
        for x, disk in remaining:
            self._row({x: 1, dedicated: 1, shared: disk.dedicated}, upper=1)
        for x, disk in arriving + remaining:
            sizes[x] += disk.gb
        sizes[shared] = sizes[dedicated] = excess_gb
        self._row(sizes, upper=self._drives[index].free_gb + excess_gb)

    def _variable(self, cost: float, allowed: bool = True) -> int:
        return int(self._model.variables(allowed, cost))

    def _row(self, terms: _Terms, lower: float = -math.inf, upper: float = 0) -> None:
        if terms:
            row = self._model.rows(lower, upper)
            self._model.put(row, list(terms), list(terms.values()))

    def _forbid(self, variables: Iterable[int]) -> None:
        self._row(dict.fromkeys(variables, 1), upper=0)

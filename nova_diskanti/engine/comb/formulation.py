"""The COMB integer program, with hosts counted by class and instances by kind."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nova_diskanti.engine.arrays import Bools, Floats, Ints
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing import drives, tags
from nova_diskanti.engine.packing.tags import EMPTY, TaggedDisk
from nova_diskanti.engine.packing.task import VCPUS, HostLoad, PackingTask
from nova_diskanti.engine.solvers import Model

#: By kind and an instance's disks, the variables that count each disk on each drive.
_Uses = dict[tuple[int, tuple[TaggedDisk, ...]], Ints]


class Formulation:
    """Each class is added in one of three ways, and together they cover the demand.

    ``configure`` and ``assign`` are the paper's two halves, and exact. ``pool``
    is a relaxation: it serves for bounds, and to say which hosts are worth using.
    """

    def __init__(self, task: PackingTask, prices: Floats | None = None) -> None:
        """With ``prices``, placing a unit is optional, and earns its price."""
        self.model = Model()
        self._task = task
        self._covered = self.model.rows(lower=task.demand * (prices is None))  # (29)
        if prices is not None:
            placed = self.model.variables(task.demand, -prices, integer=False)
            self.model.put(self._covered, placed, -1)
        self._readers: list[Callable[[Ints], Iterator[HostLoad]]] = []
        self._pools: list[tuple[Ints, Ints]] = []
        self._last_host: dict[int, int] = {}
        self._quota_rows = np.full(len(task.quotas), -1)

    def configure(self, cls: int, counts: Ints, exact: bool = True) -> None:
        """F2: one variable for each configuration, the number of hosts that take it.

        Unless ``exact``, only their total is a whole number.
        """
        task, model = self._task, self.model
        hosts_needed = -(-task.demand // np.maximum(counts, 1)) * (counts > 0)
        taken = model.variables(
            np.minimum(hosts_needed.max(axis=1), task.count[cls]),
            task.costs(cls, counts) - task.classes.cost[cls],
            integer=exact,
        )
        in_use = model.variables([task.count[cls]], task.classes.cost[cls])
        row = model.rows(0, 0)
        model.put(row, taken)
        model.put(row, in_use, -1)
        column, kind = np.nonzero(counts)
        model.put(self._covered[kind], taken[column], counts[column, kind])
        column, quota, units = task.draws(cls, counts)
        self._draw(quota, taken[column], units)
        if exact:
            self._readers.append(partial(self._configured, cls, counts, taken))
        else:
            self._pools.append((np.array([cls]), in_use))

    def assign(self, cls: int) -> None:
        """F1 on one more host of a class, counting by kind and not by instance.

        The counts of disks on drives always split into one layout for each
        instance: see ``drives.split``.
        """
        task, model = self._task, self.model
        units, in_use = self._volumes(np.array([cls]), np.ones(1, int))
        if cls in self._last_host:  # the hosts of a class are used in order
            model.put(model.rows(lower=0), [self._last_host[cls], in_use[0]], [1, -1])
        self._last_host[cls] = in_use[0]
        sizes = task.classes.drives[cls][task.classes.drives[cls] >= 0]
        space = model.rows(upper=np.zeros(len(sizes)))  # (21)
        model.put(space, in_use, -sizes)
        drive_tags = task.classes.tags[cls, : len(sizes)]
        uses, most = {}, task.max_units(cls)
        for kind in np.flatnonzero(most).tolist():
            repeats = Counter(filter(None, task.kinds.disk_sets[kind]))
            for disk_set, times in repeats.items():
                disks, asked = np.array(disk_set).T[:, :, None]
                suits = (sizes >= disks) & tags.has(drive_tags, asked)
                y = model.variables(suits * times * most[kind])
                model.put(space, y, np.where(asked & EMPTY, sizes, disks))
                placed = model.rows(np.zeros((len(disk_set), 1)), 0)  # (18)
                apart = model.rows(upper=np.zeros(len(sizes)))  # (20)
                for rows in (placed, apart):
                    model.put(rows, y)
                    model.put(rows, units[kind], -times)
                uses[kind, disk_set] = y
        self._keep_dedicated(uses, drive_tags & EMPTY > 0, most)
        self._readers.append(partial(self._assigned, cls, units, uses))

    def _keep_dedicated(self, uses: _Uses, empty: Bools, most: Ints) -> None:
        """Allow a drive one dedicated disk, or shared ones, even of size 0."""
        if empty.any():
            # No drive holds more disks than the host has instances.
            full = int(most @ list(map(len, self._task.kinds.disk_sets)))
            rows = self.model.rows(upper=np.full(empty.sum(), full))
            for (_, disk_set), y in uses.items():
                weights = [[full if disk.dedicated else 1] for disk in disk_set]
                self.model.put(rows, y[:, empty], weights)

    def pool(
        self,
        classes: Ints,
        cut: tuple[Floats, Floats] | None = None,
        exact: bool = True,
    ) -> None:
        """Treat the hosts of these classes as one large host without drive detail.

        ``cut`` is a value for each kind, and for each class the highest value of
        any configuration. Unless ``exact``, units may be fractions.
        """
        units, in_use = self._volumes(classes, self._task.count[classes], exact)
        if cut is not None:
            row = self.model.rows(upper=0)
            self.model.put(row, units, cut[0])
            self.model.put(row, in_use, -cut[1])
        self._pools.append((classes, in_use))

    def limit_cost(self, most: float) -> None:
        _, costs, _ = self.model.variable_data()
        self.model.put(self.model.rows(upper=most), np.arange(len(costs)), costs)

    def read(self, values: Floats) -> tuple[list[HostLoad], Ints]:
        """Return a solution's loads, and by class the hosts of its relaxed part."""
        whole = np.rint(values).astype(int)
        pooled = np.zeros(len(self._task.classes), int)
        for classes, in_use in self._pools:
            pooled[classes] = whole[in_use]
        return [load for reader in self._readers for load in reader(whole)], pooled

    def _volumes(
        self, classes: Ints, hosts: Ints, exact: bool = True
    ) -> tuple[Ints, Ints]:
        """Add units by kind and hosts by class, tied by (22), (23) and (25)."""
        task, model = self._task, self.model
        most = task.max_units(classes)
        rate = task.classes.rate[classes].min()
        upper = np.minimum(hosts @ most, task.demand)
        units = model.variables(upper, rate * task.kinds.need[:, VCPUS], exact)
        in_use = model.variables(hosts, task.classes.cost[classes])
        model.put(self._covered, units)
        # A pool that spans several racks is relaxed by drawing on none of their quotas.
        quota, *others = task.classes.quota_of[classes]
        drawing = np.flatnonzero((quota >= 0) & (upper > 0))
        if len(drawing) and others:
            drawing = drawing[(quota == others).all(axis=0)[drawing]]
        self._draw(quota[drawing], units[drawing], 1)
        kinds, need, free = limits(task, classes)
        rows = model.rows(upper=np.zeros(need.shape[1]))
        model.put(rows, units[kinds, None], need)
        model.put(rows, in_use[:, None], -free)
        rows = model.rows(upper=np.zeros(len(kinds)))
        model.put(rows, units[kinds])
        model.put(rows, in_use[:, None], -most[:, kinds])
        return units, in_use

    def _draw(self, quotas: Ints, variables: Ints, units: Ints | int) -> None:
        """Count variables against quotas. A quota gets its row when first drawn on."""
        if len(quotas):
            new = np.unique(quotas[self._quota_rows[quotas] < 0])
            self._quota_rows[new] = self.model.rows(upper=self._task.quotas[new])
            self.model.put(self._quota_rows[quotas], variables, units)

    def _configured(
        self, cls: int, counts: Ints, taken: Ints, values: Ints
    ) -> Iterator[HostLoad]:
        chosen = np.flatnonzero(values[taken])
        if len(chosen):
            loads = listing.lay_out(self._task, cls, counts[chosen])
            for load, times in zip(loads, values[taken[chosen]], strict=True):
                yield from [load] * times

    def _assigned(
        self, cls: int, units: Ints, uses: _Uses, values: Ints
    ) -> Iterator[HostLoad]:
        layouts = {
            key: drives.split(values[y], int(values[y[0]].sum()))
            for key, y in uses.items()
        }
        kinds = np.repeat(np.arange(len(units)), values[units])
        disk_sets = self._task.kinds.disk_sets
        chosen = [
            layouts[k, disk_set].pop()
            for k in kinds.tolist()
            for disk_set in disk_sets[k]
            if disk_set
        ]
        yield self._task.load(cls, kinds, chosen)


def limits(task: PackingTask, classes: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the kinds that fit, and need and free for each limit that can bind."""
    most = task.max_units(classes)
    kinds = np.flatnonzero(most.any(axis=0))
    need, free = task.need_and_free(kinds, classes)
    reach = most[:, kinds].astype(float) @ need
    binding = (reach > free).any(axis=0)
    need, free = need[:, binding], np.minimum(free, reach).astype(int)[:, binding]
    step = np.gcd.reduce(need, axis=0)
    return kinds, need // step, free // step

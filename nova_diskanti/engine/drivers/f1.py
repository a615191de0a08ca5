"""Formulation F1 of the paper: every instance and every disk assigned directly."""

import numpy as np

from nova_diskanti.engine.drivers import paper_models
from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.packing import tags
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.packing.task import VCPUS, HostLoad
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model


class F1(PackingDriver):
    """The numbers in the comments are those of the paper's constraints."""

    def improve(self, best: Incumbent, search: Search) -> None:
        task = best.task
        kinds = np.repeat(np.arange(len(task.kinds)), task.demand)
        hosts = np.repeat(np.arange(len(task.classes)), task.count)
        owner, position = np.nonzero(task.kinds.disks[kinds] >= 0)
        drive_host, drive = np.nonzero(task.classes.drives[hosts] >= 0)
        pairs, places = len(kinds) * len(hosts), len(owner) * len(drive)
        if 5 * (pairs + places) > paper_models.MAX_COEFFICIENTS:
            size = f"it has {pairs + places + len(hosts):,} variables"
            raise paper_models.too_large("f1", size)
        need = task.kinds.need[kinds]
        first = task.kinds.first_disks[kinds[owner], position]

        model = Model()
        x = model.variables(
            task.classes.max_units[hosts][:, kinds].T > 0,
            np.outer(need[:, VCPUS], task.classes.rate[hosts]),
        )
        asked = task.kinds.tags[kinds[owner], position][:, None]
        drive_tags = task.classes.tags[hosts[drive_host], drive]
        y = model.variables(tags.has(drive_tags, asked))
        rows = model.rows(upper=np.zeros(y.shape))  # (2)
        model.put(rows, y)
        model.put(rows, x[owner][:, drive_host], -1)
        for chosen in (y, x):  # (3) and (4)
            model.put(model.rows(np.ones((len(chosen), 1)), 1), chosen)
        rows = model.rows(upper=np.ones((first.sum(), len(drive))))  # (5)
        model.put(rows[first.cumsum() - 1], y)
        rows = model.rows(upper=task.classes.drives[hosts[drive_host], drive])  # (6)
        model.put(rows, y, task.kinds.disks[kinds[owner], position][:, None])
        for resource, amounts in enumerate(need.T):  # (7) and (8)
            rows = model.rows(upper=task.classes.free[hosts, resource])
            users = np.flatnonzero(amounts)
            model.put(rows, x[users], amounts[users, None])
        # The paper has no dedicated disks, racks or zones.
        empty = np.flatnonzero(drive_tags & tags.EMPTY)
        instances = first.sum()  # No drive has more disks than this.
        rows = model.rows(upper=np.full(len(empty), instances))
        model.put(rows, y[:, empty], np.where(asked & tags.EMPTY, instances, 1))
        quota = task.classes.quota_of[hosts][:, kinds].T
        rows = model.rows(upper=task.quotas)
        model.put(rows[quota[quota >= 0]], x[quota >= 0])
        cost = task.classes.cost[hosts]
        paper_models.add_host_costs(model, cost, np.arange(len(hosts)), x, len(kinds))

        if (values := paper_models.solve(model, best, search)) is not None:
            layout = np.full(task.kinds.disks[kinds].shape, -1, np.int16)
            disk, place = np.nonzero(values[y])
            layout[owner[disk], position[disk]] = drive[place]
            best.offer(
                HostLoad(int(cls), kinds[here], layout[here])
                for cls, here in zip(hosts, values[x].T > 0, strict=True)
            )

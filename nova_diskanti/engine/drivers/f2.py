"""Formulation F2 of the paper: every host takes at most one configuration."""

import numpy as np

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.drivers import paper_models
from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.packing.task import VCPUS, PackingTask
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Model


class F2(PackingDriver):
    """The numbers in the comments are those of the paper's constraints.

    As in the paper, configurations are over all flavors, requested or not. Where
    that makes the model too large, they are cut down to what is requested.
    """

    def improve(self, best: Incumbent, search: Search) -> None:
        task = best.task
        lists = _lists(task, task.classes.max_units, search)
        if lists is None:
            requested = np.minimum(task.classes.max_units, task.demand)
            lists = _lists(task, requested, search)
        if search.stop.expired:
            return
        if lists is None:
            raise paper_models.too_large("f2", "the hosts have too many configurations")

        hosts = np.repeat(np.arange(len(task.classes)), task.count)
        model = Model()
        covered = model.rows(lower=task.demand)  # (13)
        quotas = model.rows(upper=task.quotas)
        gammas = []
        for cls in hosts.tolist():
            counts = lists[cls]
            load_cost = task.classes.rate[cls] * (counts @ task.kinds.need[:, VCPUS])
            gamma = model.variables(np.ones(len(counts)), load_cost)
            model.put(model.rows(upper=1), gamma)  # (12)
            row, kind = np.nonzero(counts)
            model.put(covered[kind], gamma[row], counts[row, kind])
            row, quota, units = task.draws(cls, counts)
            model.put(quotas[quota], gamma[row], units)
            gammas.append(gamma)
        owners = np.repeat(np.arange(len(hosts)), [len(gamma) for gamma in gammas])
        cost = task.classes.cost[hosts]
        paper_models.add_host_costs(model, cost, owners, np.concatenate(gammas), 1)

        if (values := paper_models.solve(model, best, search)) is not None:
            best.offer(
                load
                for cls, gamma in zip(hosts.tolist(), gammas, strict=True)
                if len(chosen := lists[cls][values[gamma] > 0])
                for load in listing.lay_out(task, cls, chosen)
            )


def _lists(task: PackingTask, most: Ints, search: Search) -> dict[int, Ints] | None:
    """Return each class's configurations, or None if the model grows too large."""
    lists, entries = {}, 0
    # The largest class is the most likely to exceed the limit, so it goes first.
    for cls in np.argsort(-most.sum(axis=1)).tolist():
        counts = listing.list_configurations(
            task, cls, most[cls], listing.MAX_LISTED, search.catalog, search.stop
        )
        if counts is None:
            return None
        entries += task.count[cls] * (3 * len(counts) + np.count_nonzero(counts))
        if entries > paper_models.MAX_COEFFICIENTS:
            return None
        lists[cls] = counts
    return lists

"""The paper's randomized greedy heuristic (section 4.2)."""

import numpy as np

from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.packing.bins import Bins
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.search import Search


class Greedy(PackingDriver):
    """Takes instances in random order; each goes to a random host in use.

    If it fits none of those, it takes the cheapest unused host that it fits. The
    paper's text takes a random one, but its results are those of this rule: at
    random, they would be twice as high. No solver is called. If an instance fits
    no host or time runs out, the first-fit packing is returned.
    """

    def improve(self, best: Incumbent, search: Search) -> None:
        task, rng = best.task, search.rng
        kinds = task.kinds
        classes = task.usable[np.argsort(task.classes.cost[task.usable], kind="stable")]
        bins = Bins(task, np.repeat(classes, task.count[classes]))
        in_use = task.classes.cost[bins.classes] == 0
        fits = np.ascontiguousarray((task.classes.max_units[bins.classes] > 0).T)
        profile, quotas = kinds.profiles[0], task.quotas.copy()
        quota_of = task.classes.quota_of[bins.classes].T
        depth = min(profile.shape[1], bins.drives.shape[1])
        for kind in rng.permutation(np.repeat(np.arange(len(kinds)), task.demand)):
            while True:
                hosts = np.flatnonzero(fits[kind] & in_use)
                if not len(hosts):
                    hosts = np.flatnonzero(fits[kind])[:1]
                if not len(hosts) or search.stop.expired:
                    return
                host = hosts[rng.integers(len(hosts))]
                row = np.array([host])
                if bins.put(row, np.array([kind])) or bins.put_by_matching(row, kind):
                    break
                fits[kind, host] = False
            in_use[host] = True
            emptiest = np.sort(bins.drives[host])[::-1][:depth]
            fits[:, host] &= (kinds.need <= bins.free[host]).all(axis=1)
            fits[:, host] &= (profile[:, :depth] <= emptiest).all(axis=1)
            if (quota := quota_of[kind, host]) >= 0:
                quotas[quota] -= 1
                if not quotas[quota]:
                    fits &= quota_of != quota
        # As a baseline it reports its own packing, even where first fit did better.
        best.packing = Packing(task, bins.loads(np.flatnonzero(in_use)))

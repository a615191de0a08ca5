"""The LP of formulation F2, over configurations that are added as they pay."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.comb import pricing
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing.task import VCPUS, Load, Task
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Columns

#: Leaving the largest kind out costs this many of the dearest host.
_PENALTY = 50.0
#: A host in use costs this share of a new one, so that none is filled carelessly.
_NUDGE = 1e-4
#: Hosts filled in one pricing step.
_SAMPLE = 600
_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Duals:
    """What things are worth at an optimum of the LP."""

    task: Task
    #: What one more unit of each kind would cost.
    prices: Floats
    #: What one more host of each class would save.
    rents: Floats
    nudges: Floats

    def costs(self, classes: Ints | int, counts: Ints) -> Floats:
        return self.task.costs(classes, counts) + self.nudges[classes]

    def reduced_costs(self, classes: Ints | int, counts: Ints) -> Floats:
        return self.costs(classes, counts) + self.rents[classes] - counts @ self.prices


class Master:
    """One variable for each class and configuration: how many hosts take it.

    The rows say that each kind is covered and that no class is overdrawn. Each
    kind also has a dear variable for leaving it out, which keeps the LP feasible.
    """

    def __init__(self, task: Task, search: Search, loads: Sequence[Load] = ()) -> None:
        self.task = task
        self.loads: list[Load] = []
        #: How many hosts take each of ``loads``, at the last optimum.
        self.values: Floats = np.empty(0)
        self.objective = math.inf
        self._search = search
        self._kinds, self._classes = task.wanted, task.usable
        self._row = np.zeros(len(task.classes), int)
        self._row[self._classes] = len(self._kinds) + np.arange(len(self._classes))
        self._counts = task.counts([])
        self._owners: Ints = np.empty(0, int)

        full = task.classes.cost + task.classes.rate * task.classes.free[:, VCPUS]
        self._scale = float(full[self._classes].max(initial=0)) or 1.0
        room = task.capacity @ task.weights + 1e-3
        share = room / room[self._classes].max(initial=1e-3)
        nudges = (task.classes.cost == 0) * share * _NUDGE * self._scale
        self.duals = Duals(task, np.zeros(len(task.kinds)), 0 * nudges, nudges)
        paid = np.maximum(full, nudges)[self._classes] / room[self._classes]
        self._centre = task.size * paid.max(initial=0)

        self._lp = search.solver.linear_program(self._limits())
        rows = np.arange(len(self._kinds))
        self._lp.add(
            _PENALTY * (task.size[self._kinds] + 0.05),
            Columns.of(rows, rows, -np.ones(len(rows)), len(rows)),
        )
        self.add(list({id(load): load for load in loads}.values()))

    def add(self, loads: Sequence[Load]) -> None:
        if not loads:
            return
        counts = self.task.counts(loads)
        owners = np.array([load.cls for load in loads], int)
        column, row = np.nonzero(counts[:, self._kinds])
        entries = Columns.of(
            np.concatenate([row, self._row[owners]]),
            np.concatenate([column, np.arange(len(loads))]),
            np.concatenate([-counts[column, self._kinds[row]], np.ones(len(loads))]),
            len(loads),
        )
        self._lp.add(self.duals.costs(owners, counts) / self._scale, entries)
        self.loads += loads
        self.values = np.concatenate([self.values, np.zeros(len(loads))])
        self._counts = np.vstack([self._counts, counts])
        self._owners = np.concatenate([self._owners, owners])

    def restrict(self, task: Task) -> None:
        """Go on with a part of the task, cutting columns down to its demand."""
        self.task = task
        gone = task.count[self._owners] == 0
        over = (self._counts > task.demand).any(axis=1)
        used = np.flatnonzero(over & ~gone & (self.values > _TOLERANCE))
        cut = [self.loads[column].within(task.demand) for column in used]
        self._drop(np.flatnonzero(gone | over))
        self.add([load for load in cut if len(load.kinds)])
        self._lp.set_limits(self._limits())

    def optimise(
        self,
        goal: float,
        steps: int,
        patience: int,
        lists: Mapping[int, Ints] | None = None,
    ) -> bool:
        """Generate columns until the LP reaches ``goal`` or stops improving.

        Return False if the search was stopped.
        """
        history = []
        for step in range(steps + 1):
            if not self._solve():
                return False
            history.append(self.objective)
            gain = (
                history[-patience - 1] - history[-1] if step >= patience else math.inf
            )
            if step == steps or self.objective <= goal or gain < 1e-3 * self._scale:
                break
            self._thin_out()
            self.add(self._price(lists or {}))
        return True

    def _limits(self) -> Floats:
        demand, count = self.task.demand[self._kinds], self.task.count[self._classes]
        return np.concatenate([-demand, count]).astype(float)

    def _solve(self) -> bool:
        if (vertex := self._lp.solve(self._search.stop)) is None:
            return False
        kinds = len(self._kinds)
        duals = np.maximum(-vertex.duals, 0) * self._scale
        prices, rents = 0 * self.duals.prices, 0 * self.duals.rents
        prices[self._kinds], rents[self._classes] = duals[:kinds], duals[kinds:]
        self.duals = Duals(self.task, prices, rents, self.duals.nudges)
        self.values = vertex.values[kinds:]
        self.objective = vertex.objective * self._scale
        return True

    def _price(self, lists: Mapping[int, Ints]) -> list[Load]:
        """Return configurations that would lower the LP."""
        task, rng = self.task, self._search.rng
        each = max(2, 200 // max(1, len(task.usable)))
        slack = _TOLERANCE * self._scale
        loads = []
        for cls, counts in lists.items():
            gains = -self.duals.reduced_costs(cls, counts) - slack
            best = np.argsort(-gains)[: min(each, np.count_nonzero(gains > 0))]
            if len(best):
                loads += listing.lay_out(task, cls, counts[best])

        classes = np.setdiff1d(task.usable, list(lists))
        if len(classes):
            used = np.flatnonzero(
                (self.values > _TOLERANCE) & np.isin(self._owners, classes)
            )
            size = max(_SAMPLE, len(classes))
            parents = [self.loads[c] for c in np.resize(used, size * (len(used) > 0))]
            # The LP's prices swing from step to step; their average does not.
            prices = np.array([self.duals.prices, self._centre])
            self._centre = 0.7 * self._centre + 0.3 * self.duals.prices
            fresh = np.resize(classes, size)
            bins = pricing.sample(task, prices, fresh, parents, rng, self._search.stop)
            gains = -self.duals.reduced_costs(bins.classes, bins.counts) - slack
            loads += bins.loads(pricing.pick(bins.classes, bins.counts, gains, each))
        return loads

    def _thin_out(self) -> None:
        """Keep the LP small by dropping the columns that pay least."""
        keep = 1000 + 4 * len(self._classes)
        if len(self.loads) > 1.5 * keep:
            costs = self.duals.reduced_costs(self._owners, self._counts)
            worst = np.argsort(costs, kind="stable")[keep:]
            self._drop(np.sort(worst[costs[worst] > _TOLERANCE * self._scale]))

    def _drop(self, columns: Ints) -> None:
        self._lp.drop(columns + len(self._kinds))
        kept = np.delete(np.arange(len(self.loads)), columns)
        self.loads = [self.loads[column] for column in kept]
        self.values = self.values[kept]
        self._counts, self._owners = self._counts[kept], self._owners[kept]

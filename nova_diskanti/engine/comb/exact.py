"""Solving COMB, cut down to the configurations that could still improve."""

import enum
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nova_diskanti.engine.arrays import Floats, Ints
from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.comb.formulation import Formulation
from nova_diskanti.engine.comb.proof import Pricing
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import Load
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Solution

#: What the first round allows itself. Later rounds allow more.
_CONFIGURATIONS = 1000
_DIRECT_VARIABLES = 2000
_NODES = 200


class Detail(enum.Enum):
    """How much of COMB is in whole numbers. The rest is relaxed."""

    #: Only the number of hosts of each class.
    HOSTS = enum.auto()
    #: The configurations of listed classes too.
    CONFIGURATIONS = enum.auto()
    #: All: the other classes are assigned directly, as in the paper.
    DRIVES = enum.auto()


@dataclass(frozen=True)
class Program:
    best: Incumbent
    pricing: Pricing
    lists: Mapping[int, Ints]
    #: Those that the LP generated.
    columns: Sequence[Load]
    search: Search
    effort: int

    def suggest(self) -> None:
        """Choose hosts by the configurations at hand. That proves nothing.

        Unlike the hosts that a relaxation chooses, these can hold the demand, at
        least in fractions.
        """
        task = self.best.task
        program = Formulation(task)
        kept, _ = self._shortlist()
        for cls in task.usable.tolist():
            made = task.counts(load for load in self.columns if load.cls == cls)
            program.configure(cls, kept.get(cls, made), exact=False)
        solution = self._run(program)
        if solution.values is not None:
            self._realise(program, solution.values)

    def solve(self, detail: Detail) -> None:
        """Prove what the program proves, and offer the packing that it suggests."""
        best, task = self.best, self.best.task
        kept, beyond = self._shortlist()
        program, exact = Formulation(task), detail is not Detail.HOSTS
        for cls, counts in kept.items():
            program.configure(cls, counts, exact)
        unlisted = [cls for cls in task.usable.tolist() if cls not in kept]
        for cls in unlisted:
            if detail is not Detail.DRIVES:
                cut = (self.pricing.worth(cls), self.pricing.best[[cls]])
                program.pool(np.array([cls]), cut, exact)
                continue
            room = program.model.width + _DIRECT_VARIABLES * self.effort**2 / len(
                unlisted
            )
            for _ in range(self._most_hosts(cls)):
                program.assign(cls)
                if program.model.width > room:
                    return
        if exact and task.whole:
            program.limit_cost(best.target)
        solution = self._run(program)
        best.prove(min(solution.bound, beyond))
        if solution.values is not None and not best.settled:
            self._realise(program, solution.values)

    def _run(self, program: Formulation) -> Solution:
        search, nodes = self.search, min(_NODES * self.effort**3, 10**6)
        seed = search.seed + self.effort
        return search.solver.solve(program.model, search.stop, seed=seed, nodes=nodes)

    def _realise(self, program: Formulation, values: Floats) -> None:
        """Pack what the relaxed part covered onto the hosts that it chose."""
        task = self.best.task
        loads, hosts = program.read(values)
        exact = Packing(task, loads)
        rest = exact.rest
        if exact.cost + hosts @ task.classes.cost > self.best.target:
            return
        chosen = rest.part(rest.demand, hosts).free_of_cost()
        columns = (load.within(rest.demand) for load in self.columns if hosts[load.cls])
        seeds = [load for load in columns if len(load.kinds)]
        loads += pack(
            first_fit(chosen), chosen, self.search, 4 * self.effort, seeds
        ).loads
        self.best.offer(loads + first_fit(Packing(task, loads).rest).loads)

    def _most_hosts(self, cls: int) -> int:
        """Return the most hosts of a class that a better packing can use."""
        task = self.best.task
        hosts = min(task.count[cls], task.demand[task.most(cls) > 0].sum())
        if cost := task.classes.cost[cls]:
            hosts = min(hosts, (self.best.target + 1) // cost)
        return int(hosts)

    @cached_property
    def _useful(self) -> dict[int, Ints]:
        """Where load costs nothing, a fuller configuration is never worse."""
        rate = self.best.task.classes.rate
        return {
            cls: counts[listing.maximal(counts)] if rate[cls] == 0 else counts
            for cls, counts in self.lists.items()
        }

    def _shortlist(self) -> tuple[dict[int, Ints], float]:
        """Return the configurations of least regret.

        Also return the least that a packing costs if it needs one left out.
        """
        size, target = _CONFIGURATIONS * self.effort**2, self.best.target
        pricing, useful = self.pricing, self._useful
        regrets = {cls: pricing.regret(cls, counts) for cls, counts in useful.items()}
        ordered = np.sort(np.concatenate([[math.inf], *regrets.values()]))
        affordable = target - pricing.bound + 1e-5 * max(1.0, target)
        cutoff = ordered[min(size, int(np.searchsorted(ordered, affordable, "right")))]
        kept = {}
        for cls, counts in useful.items():
            order = np.argsort(regrets[cls], kind="stable")[:size]
            kept[cls] = counts[order[regrets[cls][order] <= cutoff]]
        # With ties at the cutoff, the limit for one class may have dropped some.
        return kept, pricing.bound + float(cutoff)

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
from nova_diskanti.engine.comb.proof import LagrangianBound
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.engine.packing.task import HostLoad
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solvers import Solution

#: The limits of the first round. Later rounds multiply them.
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
class IntegerProgram:
    """COMB for one round. ``lists`` has the configurations of the listed classes."""

    best: Incumbent
    lagrangian: LagrangianBound
    lists: Mapping[int, Ints]
    #: The configurations that column generation made.
    columns: Sequence[HostLoad]
    search: Search
    effort: int

    def suggest(self) -> None:
        """Offer a packing onto hosts chosen by the known configurations; no bound.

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
            self._offer_packing(program, solution.values)

    def solve(self, detail: Detail) -> None:
        """Solve the program, record its bound, and offer a packing from its values."""
        best, task, lagrangian = self.best, self.best.task, self.lagrangian
        kept, bound_of_omitted = self._shortlist()
        program, exact = Formulation(task), detail is not Detail.HOSTS
        for cls, counts in kept.items():
            program.configure(cls, counts, exact)
        unlisted = [cls for cls in task.usable.tolist() if cls not in kept]
        for cls in unlisted:
            if detail is not Detail.DRIVES:
                cut = (lagrangian.unit_values(cls), lagrangian.max_value[[cls]])
                program.pool(np.array([cls]), cut, exact)
                continue
            share = _DIRECT_VARIABLES * self.effort**2 / len(unlisted)
            max_width = program.model.width + share
            for _ in range(self._max_hosts(cls)):
                program.assign(cls)
                if program.model.width > max_width:
                    return
        if exact and task.integer_costs:
            program.limit_cost(best.target)
        solution = self._run(program)
        best.raise_bound(min(solution.bound, bound_of_omitted))
        if solution.values is not None and not best.solved:
            self._offer_packing(program, solution.values)

    def _run(self, program: Formulation) -> Solution:
        search, nodes = self.search, min(_NODES * self.effort**3, 10**6)
        seed = search.seed + self.effort
        return search.solver.solve(program.model, search.stop, seed=seed, nodes=nodes)

    def _offer_packing(self, program: Formulation, values: Floats) -> None:
        """Pack what the relaxed part covered onto the hosts that it chose."""
        task = self.best.task
        loads, hosts = program.read(values)
        exact = Packing(task, loads)
        rest = exact.rest
        if exact.cost + hosts @ task.classes.cost > self.best.target:
            return
        chosen = rest.subtask(rest.demand, hosts).without_costs()
        most = {cls: chosen.max_units(cls) for cls in np.flatnonzero(hosts).tolist()}
        columns = (x.within(most[x.cls]) for x in self.columns if x.cls in most)
        seeds = [load for load in columns if len(load.kinds)]
        dives = 4 * self.effort
        loads += pack(first_fit(chosen), chosen, self.search, dives, seeds).loads
        self.best.offer(loads + first_fit(Packing(task, loads).rest).loads)

    def _max_hosts(self, cls: int) -> int:
        """Return the most hosts of a class that a better packing can use."""
        task = self.best.task
        hosts = min(task.count[cls], task.demand[task.max_units(cls) > 0].sum())
        if cost := task.classes.cost[cls]:
            hosts = min(hosts, (self.best.target + 1) // cost)
        return int(hosts)

    @cached_property
    def _undominated(self) -> dict[int, Ints]:
        """The configurations to which no unit can be added at no cost and no quota."""
        classes = self.best.task.classes
        gratis = (classes.quota_of < 0) & (classes.rate == 0)[:, None]
        return {
            cls: counts[listing.maximal(counts, gratis[cls])]
            for cls, counts in self.lists.items()
        }

    def _shortlist(self) -> tuple[dict[int, Ints], float]:
        """Return the configurations of least reduced cost.

        Also return the least that a packing costs if it needs one left out.
        """
        size, target = _CONFIGURATIONS * self.effort**2, self.best.target
        lagrangian, undominated = self.lagrangian, self._undominated
        reduced_costs = {
            cls: lagrangian.reduced_cost(cls, counts)
            for cls, counts in undominated.items()
        }
        ordered = np.sort(np.concatenate([[math.inf], *reduced_costs.values()]))
        gap = target - lagrangian.bound + 1e-5 * max(1.0, target)
        cutoff = ordered[min(size, int(np.searchsorted(ordered, gap, "right")))]
        kept = {}
        for cls, counts in undominated.items():
            order = np.argsort(reduced_costs[cls], kind="stable")[:size]
            kept[cls] = counts[order[reduced_costs[cls][order] <= cutoff]]
        # With ties at the cutoff, the limit for one class may have dropped some.
        return kept, lagrangian.bound + float(cutoff)

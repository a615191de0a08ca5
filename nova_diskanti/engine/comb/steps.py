"""The steps of one round of the COMB search, and the state that they share."""

from collections.abc import Sequence

from nova_diskanti.engine.arrays import Ints
from nova_diskanti.engine.comb import proof, split
from nova_diskanti.engine.comb.dive import dive, repack
from nova_diskanti.engine.comb.integer_program import Detail, IntegerProgram
from nova_diskanti.engine.comb.master import Master
from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.packing.task import HostLoad
from nova_diskanti.engine.search import Search

#: In the first round, classes are treated one by one only up to this many.
_FEW_CLASSES = 24
#: In the first round, a class is listed only up to this many configurations.
_LISTED = 20_000


class Round:
    """Each step improves the packing or the bound of ``best``, or prepares for that.

    ``effort`` is the number of the round, and scales every limit.
    """

    def __init__(
        self, best: Incumbent, search: Search, effort: int, columns: Sequence[HostLoad]
    ) -> None:
        #: The configurations that the LP starts from; the next round keeps them.
        self.columns = columns
        self._best, self._search, self._effort = best, search, effort
        self._few = _FEW_CLASSES * effort**2
        self._lists: dict[int, Ints] = {}
        classes = len(best.task.usable)
        self.is_too_large_for_one_lp = classes > 2 * split.PART_CLASSES
        #: Whether there are few enough classes to list them and solve integer programs.
        self.is_small = classes <= min(self._few, 2 * split.PART_CLASSES)
        #: Whether units need certain drives or racks. Hosts that are chosen beforehand
        #: then tend to have barely enough of those, and are hard to fill.
        task = best.task
        self.hosts_specialize = task.kinds.tags[task.wanted].any() or task.apart.any()

    def relax(self) -> None:
        """In the first round, raise the bound with the pooled relaxation."""
        if self._effort == 1:
            model, search = proof.pooled(self._best.task).model, self._search
            solution = search.solver.solve(model, search.stop, nodes=50)
            self._best.raise_bound(solution.bound)

    def list_configurations(self) -> None:
        """Split the classes as the paper does: those that can be listed, and not."""
        task, search = self._best.task, self._search
        limit = _LISTED * min(self._effort, 5)
        for cls in task.usable.tolist():
            counts = listing.list_configurations(
                task, cls, task.max_units(cls), limit, search.catalog, search.stop
            )
            if counts is not None:
                self._lists[cls] = counts
        self._best.stats.update(
            host_classes=len(task.usable),
            listed_classes=len(self._lists),
            configurations=sum(map(len, self._lists.values())),
        )

    def generate_columns(self) -> None:
        """Solve the LP, making configurations for the classes that have no list."""
        self._master = Master(self._best.task, self._search, self.columns)
        self._master.optimise(0, 40 * self._effort, 2 + self._effort, self._lists)
        self.columns, self._duals = list(self._master.loads), self._master.duals

    def dive(self) -> None:
        dive(self._master, self._best, self._search)

    def generate_and_dive_in_parts(self) -> None:
        """Split the task, and run both steps on each part, on all cores."""
        steps = 40 * self._effort
        self._duals = split.improve_in_parts(self._best, self._search, steps)

    def repack(self) -> None:
        for _ in range(4 * self._effort):
            if not (self._best.solved or self._search.stop.expired):
                repack(self._best, self._duals, self._search)

    def price(self) -> None:
        """Raise the bound from the LP's prices, and prepare the integer program."""
        few = len(self._best.task.usable) <= self._few
        exact_classes = self._few if few else 2 * self._effort
        best, lists, search = self._best, self._lists, self._search
        lagrangian = proof.LagrangianBound.of(self._duals, lists, search, exact_classes)
        best.raise_bound(lagrangian.bound)
        self._program = IntegerProgram(
            best, lagrangian, lists, self.columns, search, self._effort
        )

    def suggest_hosts(self) -> None:
        if len(self._lists) < len(self._best.task.usable):
            self._program.suggest()

    def choose_hosts(self) -> None:
        self._program.solve(Detail.HOSTS)

    def solve_listed(self) -> None:
        if self._lists:
            self._program.solve(Detail.CONFIGURATIONS)

    def solve_comb(self) -> None:
        if len(self._lists) < len(self._best.task.usable):
            self._program.solve(Detail.DRIVES)

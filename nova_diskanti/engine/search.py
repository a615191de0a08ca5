"""The interface of a driver plugin, and the arguments of its search."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from nova_diskanti.engine import solvers
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Plan, Problem


@dataclasses.dataclass(frozen=True)
class Progress:
    """The best cost and bound so far."""

    cost: float
    bound: float


@dataclasses.dataclass(frozen=True)
class Search:
    """The time limit, seed, solver, cache and progress callback of one search."""

    stop: Stop
    seed: int
    solver_name: str
    catalog: Catalog = dataclasses.field(default_factory=Catalog)
    report: Callable[[Progress], None] = lambda progress: None

    def within(self, seconds: float, patience: int | None) -> "Search":
        return dataclasses.replace(self, stop=self.stop.within(seconds, patience))

    def for_job(self, seed: int) -> "Search":
        """Return a search that can be sent to another process."""
        return Search(self.stop, seed, self.solver_name)

    @functools.cached_property
    def solver(self) -> solvers.Solver:
        return solvers.load(self.solver_name)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


class Driver(abc.ABC):
    """A plugin in the ``nova_diskanti.drivers`` namespace."""

    @abc.abstractmethod
    def solve(self, problem: Problem, search: Search) -> Plan:
        """Return a valid plan: the best so far, once ``search.stop`` expires."""

"""Placing a few instances at a time, allowing for those that will follow.

The cheapest host for one instance is seldom the cheapest in the long run. What is
better depends on whether the cloud only grows. If it does, no capacity is ever
freed, and places are best planned ahead: see ``slots``. If instances are also deleted,
hosts must be able to empty, so first fit is used and the recent mix of flavors only
chooses which host to open. So it is too while the history is too short for a forecast.
"""

import dataclasses
from collections.abc import Sequence
from itertools import starmap

import numpy as np

from nova_diskanti.engine import plans
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.online.history import History
from nova_diskanti.engine.online.penalties import Penalties, apply_penalties
from nova_diskanti.engine.online.slots import Slots, needs_certain_drives
from nova_diskanti.engine.packing import reasons
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solve import run_driver
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Ledger, Placement, Plan, Policy, Problem, Request, check
from nova_diskanti.model.check import as_instance

#: A cloud counts as growing while the vCPUs freed are below this share of those taken.
_CHURN = 0.05
#: Both totals are multiplied by this at each arrival, so that old events fade.
_DECAY = 0.995


class Lookahead:
    """Keep one from batch to batch. It identifies hosts and flavors by name."""

    def __init__(self) -> None:
        self._slots = Slots()
        #: The vCPUs that each host in use had free after the last plan.
        self._free: dict[str, int] = {}
        self._arrived_vcpus = self._departed_vcpus = 0.0

    @property
    def churning(self) -> bool:
        """Whether so many instances are deleted that no places are planned ahead."""
        return self._departed_vcpus > _CHURN * self._arrived_vcpus

    def solve(
        self,
        problem: Problem,
        history: History,
        stop: Stop,
        *,
        driver: str = "comb",
        solver: str = "auto",
        seed: int = 0,
        catalog: Catalog | None = None,
        penalties: Penalties | None = None,
        freed_vcpus: int | None = None,
    ) -> Plan:
        """Like ``engine.solve``, but for the cost in the long run.

        A plan that follows the forecast may cost more now than it need. Its bound
        is only what the cloud cost before.

        If the problem has only some of the cloud's hosts, give the ``freed_vcpus``
        of all of them since the last call.
        """
        search = Search(stop, seed, solver, catalog or Catalog())
        problem = _with_drive_needs(problem, history)
        ledger = Ledger(problem)
        paid = ledger.cost
        noticed = self._notice_departures(ledger)
        self._departed_vcpus += noticed if freed_vcpus is None else freed_vcpus
        self._slots.outdated |= bool(noticed or freed_vcpus)
        placements = self.place(ledger, problem.requests, history, driver, search)
        if placements is None:
            plan = run_driver(problem, driver, search)
        else:
            plan = plans.assemble(problem, placements, (), ledger.cost, paid)
            check(problem, plan)
        by_cost, plan = plan, apply_penalties(problem, plan, penalties)
        # An instance moved from its slot leaves free capacity that has no slot.
        self._slots.outdated |= plan is not by_cost
        for placement in plan.placements:
            vcpus = problem.flavors[problem.requests[placement.request].flavor].vcpus
            before = self._free.get(placement.host, problem.hosts[placement.host].vcpus)
            self._free[placement.host] = before - vcpus
            self._arrived_vcpus = self._arrived_vcpus * _DECAY + vcpus
            self._departed_vcpus *= _DECAY
        return plan

    def place(
        self,
        ledger: Ledger,
        requests: Sequence[Request],
        history: History,
        driver: str,
        search: Search,
    ) -> list[Placement] | None:
        """Add all the requests to the ledger, or return None to use the driver."""
        size = sum(request.count for request in requests)
        if driver != "comb" or not 0 < size <= history.horizon:
            return None
        forecast, groups = history.forecast(), ledger.problem.groups
        uncertain = sum(forecast.values()) < history.horizon / 2
        policies = (groups[r.group].policy for r in requests if r.group)
        if self.churning or uncertain or Policy.AFFINITY in policies:
            return _first_fit(ledger, requests, history)
        placements = self._slots.take(ledger, requests)
        if placements is None and not search.stop.expired:
            expected = starmap(Request, forecast.items())
            fleet = _fleet(ledger, history, [*requests, *expected])
            if not any(reasons.shortage(fleet, request) for request in set(requests)):
                self._slots.plan(fleet, search)
                placements = self._slots.take(ledger, requests)
        return placements

    def _notice_departures(self, ledger: Ledger) -> int:
        freed = 0
        for host, free in ledger.free.items():
            before = self._free.pop(host, None)
            if before is not None and free["vcpus"] > before:
                freed += free["vcpus"] - before
            if ledger.in_use(host):
                self._free[host] = free["vcpus"]
                self._slots.outdated |= before is None
        return freed


def _with_drive_needs(problem: Problem, history: History) -> Problem:
    """Add the recent flavors that need certain drives, so that others avoid those."""
    flavors = {
        name: flavor
        for name, flavor in history.flavors.items()
        if name not in problem.flavors and needs_certain_drives(flavor)
    }
    if not flavors:
        return problem
    return dataclasses.replace(problem, flavors={**problem.flavors, **flavors})


def _fleet(ledger: Ledger, history: History, requests: Sequence[Request]) -> Fleet:
    now = ledger.remaining()
    flavors = {**history.flavors, **now.flavors}
    return Fleet(dataclasses.replace(now, flavors=flavors, requests=tuple(requests)))


def _first_fit(
    ledger: Ledger, requests: Sequence[Request], history: History
) -> list[Placement] | None:
    """Fill the fullest hosts, then open the best value for the recent mix.

    Return None if that opens more than one host, as the driver may do better.
    """
    fleet = _fleet(ledger, history, requests)
    encoding = Encoding(fleet, range(len(requests)))
    packing = first_fit(encoding.task, encoding.volume(history.counts))
    opened = np.count_nonzero(encoding.task.classes.cost[packing.classes])
    if not packing.complete or opened > 1:
        return None
    placements = fleet.placements(encoding.decode(packing.loads))
    for placement in placements:
        ledger.add(as_instance(fleet.problem, placement))
    return placements

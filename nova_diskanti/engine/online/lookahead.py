"""Placing a few instances at a time with an eye on those that will follow.

The cheapest host for one instance is seldom the cheapest in the long run. What is
better depends on whether the cloud only grows. If it does, no gap ever opens
again, and room is best planned ahead: see ``slots``. If instances also leave, hosts
must be left to drain, and the recent mix only says which host to open. That is
also the way while most flavors have been seen too seldom for a forecast.
"""

import dataclasses
from collections.abc import Sequence
from itertools import starmap

import numpy as np

from nova_diskanti.engine import plans
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.online.history import History
from nova_diskanti.engine.online.penalties import Penalties, apply_penalties
from nova_diskanti.engine.online.slots import Slots
from nova_diskanti.engine.packing import reasons
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solve import run_driver
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Ledger, Placement, Plan, Policy, Problem, Request, check
from nova_diskanti.model.check import as_instance

#: A cloud only grows while fewer vCPUs leave than this share of those that come.
_CHURN = 0.05
#: What is left of that comparison's past after each arrival.
_MEMORY = 0.995


class Lookahead:
    """Keep one for as long as the cloud lasts. Hosts and flavors go by name."""

    def __init__(self) -> None:
        self._slots = Slots()
        #: The vCPUs that each host in use had free after the last plan.
        self._free: dict[str, int] = {}
        self._came = self._left = 0.0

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
    ) -> Plan:
        """Like ``engine.solve``, but for the cost in the long run.

        A plan that follows the forecast may cost more now than it need. Its bound
        is only what the cloud cost before.
        """
        search = Search.of(stop, seed, solver, catalog)
        ledger = Ledger(problem)
        paid = ledger.cost
        self._notice_departures(ledger)
        placements = self.place(ledger, problem.requests, history, driver, search)
        if placements is None:
            plan = run_driver(problem, driver, search)
        else:
            plan = plans.assemble(problem, placements, (), ledger.cost, paid)
            check(problem, plan)
        by_cost, plan = plan, apply_penalties(problem, plan, penalties)
        # An instance that left its slot leaves paid room there.
        self._slots.outdated |= plan is not by_cost
        for placement in plan.placements:
            vcpus = problem.flavors[problem.requests[placement.request].flavor].vcpus
            before = self._free.get(placement.host, problem.hosts[placement.host].vcpus)
            self._free[placement.host] = before - vcpus
            self._came, self._left = self._came * _MEMORY + vcpus, self._left * _MEMORY
        return plan

    def place(
        self,
        ledger: Ledger,
        requests: Sequence[Request],
        history: History,
        driver: str,
        search: Search,
    ) -> list[Placement] | None:
        """Book all the requests, or none if they are better solved by themselves."""
        size = sum(request.count for request in requests)
        if driver != "comb" or not 0 < size <= history.horizon:
            return None
        forecast, groups = history.forecast(), ledger.problem.groups
        if (
            self._left > _CHURN * self._came
            or sum(forecast.values()) < history.horizon / 2
            or any(
                r.group and groups[r.group].policy is Policy.AFFINITY for r in requests
            )
        ):
            return _fill_first(ledger, requests, history)
        placements = self._slots.take(ledger, requests)
        if placements is None and not search.stop.expired:
            fleet = _fleet(
                ledger, history, [*requests, *starmap(Request, forecast.items())]
            )
            if not any(reasons.shortage(fleet, request) for request in set(requests)):
                self._slots.plan(fleet, search)
                placements = self._slots.take(ledger, requests)
        return placements

    def _notice_departures(self, ledger: Ledger) -> None:
        for host, free in ledger.free.items():
            before = self._free.pop(host, None)
            if before is not None and free["vcpus"] > before:
                self._left += free["vcpus"] - before
                self._slots.outdated = True
            if ledger.in_use(host):
                self._free[host] = free["vcpus"]
                self._slots.outdated |= before is None


def _fleet(ledger: Ledger, history: History, requests: Sequence[Request]) -> Fleet:
    now = ledger.remaining()
    flavors = {**history.flavors, **now.flavors}
    return Fleet(dataclasses.replace(now, flavors=flavors, requests=tuple(requests)))


def _fill_first(
    ledger: Ledger, requests: Sequence[Request], history: History
) -> list[Placement] | None:
    """Fill the fullest hosts, then open the best value for the recent mix.

    A batch that opens more than one host is worth solving instead.
    """
    fleet = _fleet(ledger, history, requests)
    later = sum(
        history.counts[name] * np.append(fleet.need(flavor), sum(flavor.disks_gb))
        for name, flavor in history.flavors.items()
    )
    encoding = Encoding(fleet, range(len(requests)))
    packing = first_fit(encoding.task, later)
    opened = np.count_nonzero(encoding.task.classes.cost[packing.classes])
    if not packing.complete or opened > 1:
        return None
    placements = fleet.placements(encoding.decode(packing.loads))
    for placement in placements:
        ledger.add(as_instance(fleet.problem, placement))
    return placements

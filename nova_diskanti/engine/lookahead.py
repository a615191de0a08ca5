"""Placing a few instances at a time nearly as well as all at once.

The cheapest host for one instance is seldom the cheapest for those that follow.
So a small batch is packed together with a forecast. The places of that packing
are remembered as *slots*, and later instances take them until none is left that
suits. Slots are advice: nothing is claimed, and no request waits for one.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence

from nova_diskanti.engine import plans, reasons
from nova_diskanti.engine.catalog import Catalog
from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.encoding import Encoding
from nova_diskanti.engine.first_fit import first_fit
from nova_diskanti.engine.fleet import Fleet
from nova_diskanti.engine.history import History
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import (
    Instance,
    Ledger,
    Placement,
    Plan,
    Policy,
    Problem,
    Request,
    check,
)

_Slot = tuple[str, tuple[int, ...]]


class Lookahead:
    """Keep one for as long as the cloud lasts. Hosts and flavors go by name."""

    def __init__(self) -> None:
        #: For each flavor, hosts and drives, the best first.
        self._slots: dict[str, list[_Slot]] = {}
        #: The vCPUs that each host in use would have free if nothing had left it.
        self._expected: dict[str, int] = {}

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
    ) -> Plan:
        """Like ``engine.solve``, but for the cost in the long run.

        A plan that follows the forecast may cost more now than it need. Its bound
        is only what the cloud cost before.
        """
        search = Search.of(stop, seed, solver, catalog)
        ledger = Ledger(problem)
        paid = ledger.cost
        placements = self.place(ledger, problem.requests, history, driver, search)
        if placements is None:
            return plans.solve(problem, driver, search)
        plan = plans.assemble(problem, placements, (), ledger.cost, paid)
        check(problem, plan)
        return plan

    def place(
        self,
        ledger: Ledger,
        requests: Sequence[Request],
        history: History,
        driver: str,
        search: Search,
    ) -> list[Placement] | None:
        """Book all the requests into slots, or none if they are better solved alone."""
        groups = ledger.problem.groups
        size = sum(request.count for request in requests)
        if (
            driver != "comb"
            or not 0 < size <= sum(history.forecast().values())
            or any(
                r.group and groups[r.group].policy is Policy.AFFINITY for r in requests
            )
        ):
            return None
        placements = self._take(ledger, requests)
        if placements is None and self._plan(ledger, requests, history, search):
            placements = self._take(ledger, requests)
        return placements

    def _take(
        self, ledger: Ledger, requests: Sequence[Request]
    ) -> list[Placement] | None:
        taken: list[tuple[int, Instance]] = []
        for index, request in enumerate(requests):
            for _ in range(request.count):
                if (instance := self._next(ledger, request)) is None:
                    for _, instance in taken:
                        ledger.remove(instance)
                    return None
                ledger.add(instance)
                self._expected[instance.host] = ledger.free[instance.host]["vcpus"]
                taken.append((index, instance))
        return [Placement("", index, i.host, i.disks) for index, i in taken]

    def _next(self, ledger: Ledger, request: Request) -> Instance | None:
        """Use up the best slot that the request may have, on a host in use if any."""
        slots = self._slots.get(request.flavor, [])
        hosts = ledger.problem.hosts if request.hosts is None else request.hosts
        for in_use in (True, False):
            if not in_use and self._outdated(ledger):
                break
            for index, (host, disks) in enumerate(slots):
                if host in hosts and ledger.in_use(host) == in_use:
                    instance = Instance("", request.flavor, host, disks, request.group)
                    if not ledger.objection(instance):
                        del slots[index]
                        return instance
        return None

    def _outdated(self, ledger: Ledger) -> bool:
        """Whether there is paid room that the slots know nothing of."""
        return any(
            free["vcpus"] > self._expected.get(host, -math.inf)
            for host, free in ledger.free.items()
            if host in self._expected or ledger.in_use(host)
        )

    def _plan(
        self,
        ledger: Ledger,
        requests: Sequence[Request],
        history: History,
        search: Search,
    ) -> bool:
        """Make new slots, unless that is no use. What does not fit gets none."""
        if search.stop.expired:
            return False
        now = ledger.remaining()
        problem = dataclasses.replace(
            now,
            flavors={**history.flavors, **now.flavors},
            requests=(*requests, *(Request(*f) for f in history.forecast().items())),
        )
        fleet = Fleet(problem)
        if any(reasons.shortage(fleet, request) for request in set(requests)):
            return False
        encoding = Encoding(fleet, range(len(problem.requests)))
        task = encoding.task
        packing = pack(first_fit(task), task, search)

        # Hosts in use come fullest first, so that the emptiest may drain. New
        # hosts come best value first, in case the forecast does not come true.
        price = task.costs(packing.classes, packing.counts) / (
            packing.counts @ task.size
        )
        room = task.capacity[packing.classes] @ task.weights
        order = sorted(range(len(price)), key=lambda load: (price[load], room[load]))
        self._slots = defaultdict(list)
        for request, row, disks in encoding.decode(packing.loads[i] for i in order):
            flavor = problem.requests[request].flavor
            self._slots[flavor].append((fleet.names[row], disks))
        self._expected = {
            name: host.vcpus for name, host in now.hosts.items() if host.occupied
        }
        return True

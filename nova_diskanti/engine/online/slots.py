"""Places kept for the instances that a growing cloud expects.

A small batch is packed together with a forecast. The places of that packing are
the *slots*, and later instances take them until none is left that suits. Slots are
hints: nothing is claimed, and no request waits for one.

Where flavors need a drive class or a dedicated drive, a slot gives only the host. The
packing may have put it on a scarce drive for the sake of instances that never come.
"""

from collections import defaultdict
from collections.abc import Sequence

from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.search import Search
from nova_diskanti.model import Flavor, Instance, Ledger, Placement, Request


def needs_certain_drives(flavor: Flavor) -> bool:
    return bool(flavor.dedicated) or any(flavor.classes)


class Slots:
    def __init__(self) -> None:
        #: For each flavor, hosts and drives, the best first.
        self._slots: dict[str, list[tuple[str, tuple[int, ...]]]] = {}
        #: Set when a host in use has free capacity that the slots were made without.
        self.outdated = False

    def plan(self, fleet: Fleet, search: Search) -> None:
        """Make slots for all the fleet's requests. What does not fit gets none."""
        requests = fleet.problem.requests
        encoding = Encoding(fleet, range(len(requests)))
        task = encoding.task
        packing = pack(first_fit(task), task, search)

        # Hosts in use come fullest first, so that the emptiest can empty. New
        # hosts come best value first, in case the forecast does not come true.
        costs = task.costs(packing.classes, packing.counts)
        price = costs / (packing.counts @ task.size)
        size = task.capacity[packing.classes] @ task.weights
        order = sorted(range(len(price)), key=lambda load: (price[load], size[load]))
        self._slots, self.outdated = defaultdict(list), False
        for request, row, disks in encoding.decode(packing.loads[i] for i in order):
            self._slots[requests[request].flavor].append((fleet.names[row], disks))

    def take(
        self, ledger: Ledger, requests: Sequence[Request]
    ) -> list[Placement] | None:
        """Add all the requests to the ledger, or return None if one finds no slot."""
        taken: list[tuple[int, Instance]] = []
        for index, request in enumerate(requests):
            for _ in range(request.count):
                if (instance := self._next(ledger, request)) is None:
                    for _, instance in taken:
                        ledger.remove(instance)
                    return None
                ledger.add(instance)
                taken.append((index, instance))
        return [Placement("", index, i.host, i.disks) for index, i in taken]

    def _next(self, ledger: Ledger, request: Request) -> Instance | None:
        """Remove and return the best slot for a request, preferring hosts in use."""
        slots = self._slots.get(request.flavor, [])
        hosts = ledger.problem.hosts if request.hosts is None else request.hosts
        hosts_only = any(map(needs_certain_drives, ledger.problem.flavors.values()))
        for in_use in (True,) if self.outdated else (True, False):
            for index, (host, disks) in enumerate(slots):
                if host in hosts and ledger.in_use(host) == in_use:
                    if hosts_only:
                        disks = ledger.drives_for(request.flavor, host) or disks
                    instance = Instance("", request.flavor, host, disks, request.group)
                    if not ledger.objection(instance):
                        del slots[index]
                        return instance
        return None

from nova_diskanti import engine
from nova_diskanti.model import (
    Instance,
    Ledger,
    Placement,
    Plan,
    Problem,
    Request,
    Status,
    Unplaced,
)
from nova_diskanti.model.spread import on_emptiest


class CheapestFirst(engine.Driver):
    """Puts each instance on a host in use, or else on the cheapest that has room."""

    def solve(self, problem: Problem, search: engine.Search) -> Plan:
        ledger = Ledger(problem)
        bound = ledger.cost  # What runs already is paid for in any plan.
        placements, unplaced = [], []
        for index, request in enumerate(problem.requests):
            new: list[Instance] = []
            while len(new) < request.count and (
                one := place(ledger, request, f"new-{index}-{len(new)}")
            ):
                new.append(one)
            if len(new) == request.count:
                placements += [Placement(i.name, index, i.host, i.disks) for i in new]
                continue
            for one in new:
                ledger.remove(one)
            unplaced.append(Unplaced(index, "no host had room"))
        return Plan(
            Status.FEASIBLE, ledger.cost, bound, tuple(placements), tuple(unplaced)
        )


def place(ledger: Ledger, request: Request, name: str) -> Instance | None:
    hosts = ledger.problem.hosts
    sizes = ledger.problem.flavors[request.flavor].disks_gb
    allowed = sorted(hosts if request.hosts is None else request.hosts)
    for host in sorted(allowed, key=lambda h: (not ledger.in_use(h), hosts[h].cost)):
        if (disks := on_emptiest(sizes, ledger.drives[host])) is not None:
            instance = Instance(name, request.flavor, host, disks, request.group)
            if not ledger.objection(instance):
                ledger.add(instance)
                return instance
    return None

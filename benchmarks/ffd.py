"""First-fit-decreasing, which shares no code with the engine."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from benchmarks.generate import emptiest_drives
from nova_diskanti.model import (
    Flavor,
    Host,
    Instance,
    Ledger,
    Placement,
    Plan,
    Problem,
    Status,
    Unplaced,
)

Kind = tuple[str, str | None]


def first_fit_decreasing(problem: Problem) -> Plan:
    """Open hosts by cost, and again by cost for their size; keep the better plan."""
    size = _sizer(problem)
    orders: list[Callable[[Host], float]] = [
        lambda host: host.cost,
        lambda host: host.cost / (size(host) or 1),
    ]
    plans = [_pack(problem, size, order) for order in orders]
    return min(plans, key=lambda plan: (-len(plan.placements), plan.cost))


def by_kind(problem: Problem) -> dict[Kind, list[int]]:
    """Return the request of each wanted instance, by flavor and group."""
    kinds: dict[Kind, list[int]] = defaultdict(list)
    for index, request in enumerate(problem.requests):
        kinds[request.flavor, request.group] += [index] * request.count
    return kinds


def fit(ledger: Ledger, name: str, kind: Kind, host: str) -> Instance | None:
    """Return the instance on the host's emptiest drives, if it can go there at all.

    On drives that have classes, and for dedicated disks, the model's matching chooses.
    """
    flavor = ledger.problem.flavors[kind[0]]
    if flavor.vcpus > ledger.free[host]["vcpus"]:
        return None
    disks: Sequence[int] | None
    if flavor.dedicated or ledger.problem.hosts[host].classes:
        disks = ledger.drives_for(flavor.name, host)
    else:
        disks = emptiest_drives(list(flavor.disks_gb), ledger.drives[host])
    if disks is None:
        return None
    instance = Instance(name, flavor.name, host, tuple(disks), kind[1])
    return None if ledger.objection(instance) else instance


def _sizer(problem: Problem) -> Callable[[Flavor | Host], float]:
    """Weigh each resource by its scarcity: the share of the supply that is wanted."""

    def amounts(shape: Flavor | Host) -> dict[str, int]:
        return {**shape.amounts, "disk": sum(shape.disks_gb)}

    supply, demand = Counter[str](), Counter[str]()
    for host in problem.hosts.values():
        supply.update(amounts(host))
    for (flavor, _), requests in by_kind(problem).items():
        for resource, amount in amounts(problem.flavors[flavor]).items():
            demand[resource] += amount * len(requests)
    return lambda shape: sum(
        amount * demand[resource] / supply[resource] ** 2
        for resource, amount in amounts(shape).items()
        if supply[resource]
    )


def _pack(
    problem: Problem, size: Callable[[Flavor], float], order: Callable[[Host], float]
) -> Plan:
    ledger = Ledger(problem)
    hosts = [host.name for host in sorted(problem.hosts.values(), key=order)]
    kinds = by_kind(problem)
    placed: list[tuple[int, Instance]] = []
    refused: set[int] = set()
    for kind in sorted(kinds, key=lambda kind: -size(problem.flavors[kind[0]])):
        hosts.sort(key=lambda host: not ledger.in_use(host))
        waiting = kinds[kind][::-1]
        for host in hosts:
            while waiting and (new := fit(ledger, f"new-{len(placed)}", kind, host)):
                ledger.add(new)
                placed.append((waiting.pop(), new))
        refused.update(waiting)
    placements = []
    for request, new in placed:
        if request in refused:
            ledger.remove(new)
        else:
            placements.append(Placement(new.name, request, new.host, new.disks))
    unplaced = (Unplaced(request, "no host has room") for request in sorted(refused))
    return Plan(Status.FEASIBLE, ledger.cost, 0, tuple(placements), tuple(unplaced))

"""Whether the hosts that take instances have the room that the limits ask for."""

from collections import Counter
from collections.abc import Collection

from nova_diskanti.model import Flavor, Ledger, Limits, Problem
from nova_diskanti.model.moves import kept_free
from nova_diskanti.model.spread import on_emptiest


def shortfall(problem: Problem, hosts: Collection[str], limits: Limits) -> set[str]:
    """Return what ``hosts`` are short of, each resource pooled over them all.

    Disk goes by DISK_GB, since a host that reports no drives has a bottomless one.
    With no headroom asked for, they are still short once no flavor in use fits.
    """
    ledger = Ledger(problem)
    flavors = [problem.flavors[name] for name in {i.flavor for i in problem.instances}]
    amounts = [problem.hosts[host].amounts for host in hosts]
    free: Counter[str] = Counter()
    for host in hosts:
        free.update(ledger.free[host])

    short = set()
    for resource in {r for flavor in flavors for r in +Counter(flavor.amounts)}:
        wanted = kept_free(limits, [each.get(resource, 0) for each in amounts])
        if wanted and free[resource] < wanted - 1e-6:
            short.add(resource)
    if not hosts or (
        flavors and not any(_fits(ledger, f, h) for h in hosts for f in flavors)
    ):
        short.add("room for one more instance")
    return short


def _fits(ledger: Ledger, flavor: Flavor, host: str) -> bool:
    free = ledger.free[host]
    return (
        all(amount <= free.get(r, 0) for r, amount in flavor.amounts.items())
        and on_emptiest(flavor.disks_gb, ledger.drives[host]) is not None
    )

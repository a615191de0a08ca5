"""Whether the hosts that take instances have the capacity that the limits ask for."""

from collections import Counter
from collections.abc import Collection, Iterable

from nova_diskanti.model import Flavor, Ledger, Limits, Problem
from nova_diskanti.model.moves import kept_free
from nova_diskanti.model.spread import Disk, Drive

_ONE_MORE = "capacity for one more instance"


def shortfall(
    problem: Problem,
    hosts: Collection[str],
    limits: Limits,
    spare: str | None = None,
    ledger: Ledger | None = None,
) -> set[str]:
    """Return what ``hosts`` are short of, each resource pooled over them all.

    Disk goes by DISK_GB, since a host that reports no drives has a placeholder one.
    The GB of each drive class in use, and the drives for dedicated disks, count too.
    With no headroom asked for, they are still short once a flavor that they run fits
    none. Given a ``spare`` host, only what that could make up for counts.
    """
    ledger = ledger or Ledger(problem)
    flavors = [problem.flavors[name] for name in {i.flavor for i in problem.instances}]
    resources = {r for flavor in flavors for r in +Counter(flavor.amounts)}
    among = {*hosts, spare}
    used = {one.flavor for one in problem.instances if one.host in among}
    flavors = [flavor for flavor in flavors if flavor.name in used]
    if spare is not None:
        flavors = [flavor for flavor in flavors if _fits(ledger, flavor, spare)]
        resources &= (+Counter(ledger.free[spare])).keys()
    amounts = [problem.hosts[host].amounts for host in hosts]
    free: Counter[str] = Counter()
    for host in hosts:
        free.update(ledger.free[host])

    short = set()
    for resource in resources:
        wanted = kept_free(limits, [each.get(resource, 0) for each in amounts])
        if wanted and free[resource] < wanted - 1e-6:
            short.add(resource)
    for kind in _kinds(flavors):
        if spare is not None and not _offered(kind, _drives(ledger, spare)):
            continue
        sizes = [_offered(kind, problem.hosts[host].drives) for host in hosts]
        left = sum(_offered(kind, _drives(ledger, host)) for host in hosts)
        if left < kept_free(limits, sizes) - 1e-6:
            short.add(_name(kind))
    if not hosts or not all(any(_fits(ledger, f, h) for h in hosts) for f in flavors):
        short.add(_ONE_MORE)
    return short


def _fits(ledger: Ledger, flavor: Flavor, host: str) -> bool:
    free = ledger.free[host]
    return (
        all(amount <= free.get(r, 0) for r, amount in flavor.amounts.items())
        and ledger.drives_for(flavor.name, host) is not None
    )


def _kinds(flavors: Iterable[Flavor]) -> set[Disk]:
    """Return each class or dedication that is asked for, as a disk of 1 GB."""
    disks = (disk for flavor in flavors for disk in flavor.disks)
    return {one._replace(gb=1) for one in disks if one.drive_class or one.dedicated}


def _drives(ledger: Ledger, host: str) -> list[Drive]:
    return [ledger.drive(host, k) for k in range(len(ledger.drives[host]))]


def _offered(kind: Disk, drives: Iterable[Drive]) -> int:
    """Count the drives that take a dedicated disk, or the GB for any other."""
    return sum(1 if kind.dedicated else d.free_gb for d in drives if d.takes(kind))


def _name(kind: Disk) -> str:
    what = "unused drives" if kind.dedicated else "GB on drives"
    return f"{what} of class {kind.drive_class}" if kind.drive_class else what

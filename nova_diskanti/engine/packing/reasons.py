"""The reason given for a refused request: which resource is lacking."""

from collections.abc import Iterator

import numpy as np

from nova_diskanti.engine.arrays import Ints, sorted_descending
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.model import Flavor, Policy, Request

_NAMES = {"vcpus": "vCPUs", "ram_mb": "RAM"}
_UNITS = {**_NAMES, "ram_mb": "MB of RAM"}


def shortage(fleet: Fleet, request: Request) -> str | None:
    """Return what a request lacks, or None if no simple count rules it out."""
    flavor = fleet.problem.flavors[request.flavor]
    permitted = fleet.permitted(request)
    if not permitted.any():
        return f"no enabled host takes flavor {flavor.name}"
    limits = {}
    together = False
    if request.group is not None:
        policy = fleet.problem.groups[request.group].policy
        together = policy is Policy.AFFINITY
        group = f"{policy} group {request.group}"
        limits[group] = fleet.group_capacity(request.group)
        permitted = permitted & (limits[group] > 0)
        if not permitted.any():
            return f"{group} rules out every host that takes flavor {flavor.name}"

    hosts = permitted
    for text, amount, have in _needs(fleet, flavor):
        if (best := max(0, have[permitted].max())) < amount:
            return f"needs {text}; the best host has {best}"
        if (best := have[hosts].max()) < amount:
            other = "that meets its other needs"
            return f"needs {text}; the best host {other} has {max(0, best)}"
        hosts = hosts & (have >= amount)

    for name, amount in flavor.amounts.items():
        if amount:
            free = fleet.free[:, fleet.resources.index(name)]
            limits[_NAMES.get(name, name)] = free // amount
    disk_sets = (tuple(sorted(flavor.disks_gb)[::-1]),)
    limits["drives"] = drives.max_units(disk_sets, sorted_descending(fleet.drives))
    table = np.array(list(limits.values()))[:, hosts]
    capacity = table.min(axis=0).max() if together else table.min(axis=0).sum()
    if capacity >= request.count:
        return None
    limiting = " and ".join(list(limits)[i] for i in np.unique(table.argmin(axis=0)))
    where = " on one host" if together else ""
    return (
        f"needs capacity for {request.count} instances{where}; "
        f"there is capacity for at most {capacity}, limited by {limiting}"
    )


def drive_shortage(request: Request) -> str:
    """Return the reason for a request that passes every count but has no layout."""
    return (
        f"needs drives for the disks of {request.count} instances; the free space "
        "does not allow the disks of each instance to be on different drives"
    )


def _needs(fleet: Fleet, flavor: Flavor) -> Iterator[tuple[str, int, Ints]]:
    """Yield each need in words, its amount, and what each host has of it."""
    for name, amount in flavor.amounts.items():
        have = fleet.free[:, fleet.resources.index(name)]
        if amount:
            yield f"{amount} {_UNITS.get(name, name)} free", amount, have
        else:
            text = f"a host that is not over capacity in {_NAMES.get(name, name)}"
            yield text, 1, (have >= 0).astype(int)
    for size in sorted(set(flavor.disks_gb), reverse=True):
        count = sum(disk >= size for disk in flavor.disks_gb)
        text = f"{count} {'drive' if count == 1 else 'drives'} with {size} GB free"
        yield text, count, (fleet.drives >= size).sum(axis=1)

"""The reason given for a refused request: which resource is lacking."""

from collections.abc import Iterable, Iterator

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints
from nova_diskanti.engine.packing import tags
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.tags import EMPTY
from nova_diskanti.model import Across, Flavor, Group, Policy, Request

_NAMES = {"vcpus": "vCPUs", "ram_mb": "RAM"}
_UNITS = {**_NAMES, "ram_mb": "MB of RAM"}
#: A reason names this many racks or zones, and counts the rest.
_NAMED = 5


def shortage(fleet: Fleet, request: Request) -> str | None:
    """Return what a request lacks, or None if no simple count rules it out."""
    flavor, zone = fleet.problem.flavors[request.flavor], request.zone
    permitted = fleet.permitted(request)
    if not permitted.any():
        if zone is None:
            return f"no enabled host takes flavor {flavor.name}"
        if all(host.zone != zone for host in fleet.problem.hosts.values()):
            return f"no host is in zone {zone}"
        return f"no enabled host in zone {zone} takes flavor {flavor.name}"
    reason = _group_shortage(fleet, request, permitted)
    return reason and _in_zone(request, reason)


def drive_shortage(fleet: Fleet, request: Request) -> str:
    """Return the reason for a request that passes every count but has no layout."""
    asked = {disk.tag for disk in fleet.disks[request.flavor]} - {0}
    needed = " and ".join(_drives(fleet, tag, 2) for tag in sorted(asked))
    return _in_zone(
        request,
        f"needs {needed or 'drives'} for the disks of {request.count} instances; the "
        "free space does not allow the disks of each instance to be on different "
        "drives",
    )


def _in_zone(request: Request, reason: str) -> str:
    return reason if request.zone is None else f"in zone {request.zone}, {reason}"


def _group_shortage(fleet: Fleet, request: Request, permitted: Bools) -> str | None:
    if request.group is None:
        return _host_shortage(fleet, request, permitted, None)
    group = fleet.problem.groups[request.group]
    allowed = permitted & (fleet.group_capacity(group.name) > 0)
    if allowed.any():
        reason = _host_shortage(fleet, request, allowed, group)
    else:
        reason = f"{_title(group)} rules out every host that takes flavor "
        reason += request.flavor
    if reason and _spans_hosts(group) and (permitted & ~allowed).any():
        full = _places(fleet, group.across, permitted & ~allowed)
        reason += f"; the group has its limit of {group.max_per_host} in {full}"
        if allowed.any():
            reason += f", which leaves {_places(fleet, group.across, allowed)}"
    return reason


def _host_shortage(
    fleet: Fleet, request: Request, permitted: Bools, group: Group | None
) -> str | None:
    flavor, hosts = fleet.problem.flavors[request.flavor], permitted
    for text, amount, have in _needs(fleet, flavor, permitted):
        if (best := max(0, have[permitted].max())) < amount:
            return f"needs {text}; the best host has {best}"
        if (best := have[hosts].max()) < amount:
            other = "that meets its other needs"
            return f"needs {text}; the best host {other} has {max(0, best)}"
        hosts = hosts & (have >= amount)

    limits = {_title(group): fleet.group_capacity(group.name)} if group else {}
    limits.update(_limits(fleet, flavor))
    table, names = np.array(list(limits.values())), list(limits)
    most, binding = table.min(axis=0) * hosts, table.argmin(axis=0)
    capacity, where, lacking = most.sum(), "", ""
    if group and group.policy is Policy.AFFINITY:
        capacity, where = most.max(), " on one host"
    elif group and _spans_hosts(group):
        labels, _ = fleet.domains(group.across)
        in_domain, room = np.bincount(labels, most)[labels], table[0]
        binding[in_domain >= room] = 0
        first = np.unique(labels, return_index=True)[1]
        capacity = int(np.minimum(in_domain, room)[first].sum())
        lacking = f"; the group allows {group.max_per_host} in each {group.across}"
        if (most > 0).any():
            lacking += f", and it fits in {_places(fleet, group.across, most > 0)}"
        if (short := permitted & (in_domain == 0)).any():
            lacking += (
                f"; no host has capacity in {_places(fleet, group.across, short)}"
            )
    if capacity >= request.count:
        return None
    limiting = " and ".join(names[i] for i in np.unique(binding[hosts]))
    return (
        f"needs capacity for {request.count} instances{where}; "
        f"there is capacity for at most {capacity}, limited by {limiting}{lacking}"
    )


def _needs(
    fleet: Fleet, flavor: Flavor, permitted: Bools
) -> Iterator[tuple[str, int, Ints]]:
    """Yield each need in words, its amount, and what each host has of it."""
    for name, amount in flavor.amounts.items():
        have = fleet.free[:, fleet.resources.index(name)]
        if amount:
            yield f"{amount} {_UNITS.get(name, name)} free", amount, have
        else:
            text = f"a host that is not over capacity in {_NAMES.get(name, name)}"
            yield text, 1, (have >= 0).astype(int)
    disk_sets = (fleet.disks[flavor.name],)
    for tag in reversed(tags.asked([disk_sets])):
        [sizes], suitable = tags.sizes_with(disk_sets, tag), tags.has(fleet.tags, tag)
        for size in sorted(set(sizes), reverse=True):
            count = sum(disk >= size for disk in sizes)
            text = f"{count} {_drives(fleet, tag, count)} with {size} GB free"
            enough = suitable & (fleet.drives >= size)
            if (suitable & fleet.dedicated)[permitted].any():
                text += " and no dedicated disk"
            yield text, count, (enough & ~fleet.dedicated).sum(axis=1)


def _limits(fleet: Fleet, flavor: Flavor) -> Iterator[tuple[str, Ints]]:
    """Yield each limit in words, and the most instances that it allows on each host."""
    for name, amount in flavor.amounts.items():
        if amount:
            free = fleet.free[:, fleet.resources.index(name)]
            yield _NAMES.get(name, name), free // amount
    disks, free = fleet.disks[flavor.name], fleet.usable_gb
    for tag in reversed(tags.asked([(disks,)])):
        own = tuple(disk for disk in disks if disk.tag & tags.mask(tag) == tag)
        words = _drives(fleet, tag | any(disk.dedicated for disk in own), 2)
        yield words, tags.max_units((own,), free, fleet.tags)


def _drives(fleet: Fleet, tag: int, count: int) -> str:
    """Return the drives that have a tag, in words."""
    words = "drive" if count == 1 else "drives"
    if name := fleet.drive_classes[tag // 2]:
        words += f" of class {name}"
    return f"empty {words} for dedicated use" if tag & EMPTY else words


def _spans_hosts(group: Group) -> bool:
    return group.policy is Policy.ANTI_AFFINITY and group.across is not Across.HOST


def _title(group: Group) -> str:
    across = f" across {group.across}s" if _spans_hosts(group) else ""
    return f"{group.policy} group {group.name}{across}"


def _places(fleet: Fleet, across: Across, hosts: Bools) -> str:
    """Return the racks or zones of some hosts, in words."""
    labels, numbers = fleet.domains(across)
    domains = list(numbers)
    return _listed(
        f"{what} {name}" if name else "the hosts with no zone"
        for what, name in map(domains.__getitem__, np.unique(labels[hosts]))
    )


def _listed(names: Iterable[str]) -> str:
    *first, last = names
    if len(first) > _NAMED:
        first, last = first[:_NAMED], f"{len(first) + 1 - _NAMED} more"
    return f"{', '.join(first)} and {last}" if first else last

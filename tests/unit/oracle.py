"""The rules of a plan, stated a second time, and an exhaustive search over them.

This shares nothing with the engine or with the model's check but the data types.
"""

import functools
import itertools
import math

from nova_diskanti.model import Instance


def needs(shape):
    return {"vcpus": shape.vcpus, "ram_mb": shape.ram_mb, **shape.resources}


def admits(problem, running, request, new):
    host, flavor = problem.hosts[new.host], problem.flavors[new.flavor]
    if not host.enabled:
        return False
    if host.flavors is not None and flavor.name not in host.flavors:
        return False
    if request.hosts is not None and host.name not in request.hosts:
        return False
    if request.zone not in (None, host.zone):
        return False
    if not len(set(new.disks)) == len(new.disks) == len(flavor.disks_gb):
        return False
    here = [
        (i, problem.flavors[i.flavor]) for i in (*running, new) if i.host == new.host
    ]
    for resource in needs(flavor):
        used = sum(needs(f).get(resource, 0) for _, f in here)
        if used > needs(host).get(resource, 0):
            return False
    disks = [disk for i, f in here for disk in zip(i.disks, f.disks_gb, strict=True)]
    for drive in new.disks:
        if sum(size for d, size in disks if d == drive) > host.disks_gb[drive]:
            return False
    for disk, drive in enumerate(new.disks):
        wanted = flavor.classes[disk] if flavor.classes else None
        if wanted is not None and not (host.classes and host.classes[drive] == wanted):
            return False
        # One entry for each disk on the drive, which says whether it is dedicated.
        sharing = [
            k in f.dedicated
            for i, f in here
            for k, d in enumerate(i.disks)
            if d == drive
        ]
        if drive in host.used_drives | host.dedicated_drives:
            sharing.append(drive in host.dedicated_drives)
        if any(sharing) and len(sharing) > 1:
            return False
    return in_group(problem, running, new.group, new.host)


def in_group(problem, running, name, host):
    """Say whether a group, if there is one, allows one more member on a host."""
    if name is None:
        return True
    group = problem.groups[name]
    where = [host, *(i.host for i in running if i.group == name)]
    where += [other for other, count in group.occupants.items() for _ in range(count)]
    if group.policy == "affinity":
        return len(set(where)) == 1
    if group.across == "host":
        return where.count(host) <= group.max_per_host
    own = getattr(problem.hosts[host], group.across)
    if group.across == "rack" and own is None:
        return where.count(host) <= group.max_per_host
    known = [problem.hosts[other] for other in where if other in problem.hosts]
    near = sum(getattr(other, group.across) == own for other in known)
    return near + group.elsewhere.get(own or "", 0) <= group.max_per_host


def cost(problem, running):
    total = 0
    for host in problem.hosts.values():
        vcpus = [
            problem.flavors[i.flavor].vcpus for i in running if i.host == host.name
        ]
        if vcpus or host.occupied:
            total += host.cost + host.cost_per_vcpu * sum(vcpus)
    return total


def replay(problem, plan):
    """Assert that the plan keeps every rule, and return its true cost."""
    running = list(problem.instances)
    for placement in plan.placements:
        request = problem.requests[placement.request]
        name, host, disks = placement.instance, placement.host, placement.disks
        new = Instance(name, request.flavor, host, disks, request.group)
        assert admits(problem, running, request, new), placement
        running.append(new)
    assert len({instance.name for instance in running}) == len(running)
    refused = [entry.request for entry in plan.unplaced]
    for index, request in enumerate(problem.requests):
        placed = sum(placement.request == index for placement in plan.placements)
        assert (placed, refused.count(index)) in {(request.count, 0), (0, 1)}
    return cost(problem, running)


def least_cost(problem, chosen):
    """Return the optimum for the chosen requests; infinity if they do not fit."""
    queue = [problem.requests[i] for i in chosen]
    queue = [request for request in queue for _ in range(request.count)]
    best = math.inf

    @functools.cache
    def holds(host, requests):
        return has_layout(problem, problem.instances, host, requests)

    def extend(placed):
        """Try every host for the next instance. Drives bind only within a host."""
        nonlocal best
        new = [Instance("", r.flavor, host, (), r.group) for r, host in placed]
        running = (*problem.instances, *new)
        if (so_far := cost(problem, running)) >= best:
            return
        if len(placed) == len(queue):
            best = so_far
            return
        request = queue[len(placed)]
        for host in problem.hosts:
            here = (*(r for r, where in placed if where == host), request)
            if in_group(problem, running, request.group, host) and holds(host, here):
                extend((*placed, (request, host)))

    extend(())
    return best


def has_layout(problem, running, host, requests):
    """Try every choice of drives for one instance of each request, on one host."""
    if not requests:
        return True
    request, drives = requests[0], range(len(problem.hosts[host].disks_gb))
    wanted = len(problem.flavors[request.flavor].disks_gb)
    for disks in itertools.permutations(drives, wanted):
        new = Instance("", request.flavor, host, disks, request.group)
        if admits(problem, running, request, new) and has_layout(
            problem, (*running, new), host, requests[1:]
        ):
            return True
    return False


def accepted(problem):
    """Return the requests to place: each that fits beside the earlier ones."""
    chosen = []
    for index in range(len(problem.requests)):
        if least_cost(problem, [*chosen, index]) < math.inf:
            chosen.append(index)
    return chosen

"""The rules of a plan, stated a second time, and an exhaustive search over them.

This shares nothing with the engine or with the model's check but the data types.
"""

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
    if new.group is None:
        return True
    group = problem.groups[new.group]
    where = [i.host for i in (*running, new) if i.group == new.group]
    where += [name for name, count in group.occupants.items() for _ in range(count)]
    if group.policy == "affinity":
        return len(set(where)) == 1
    return where.count(new.host) <= group.max_per_host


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
    seen = set()

    def extend(running, depth):
        nonlocal best
        so_far, state = cost(problem, running), essence(problem, running)
        if so_far >= best or state in seen:
            return
        seen.add(state)
        if depth == len(queue):
            best = so_far
            return
        request = queue[depth]
        wanted = len(problem.flavors[request.flavor].disks_gb)
        for host in problem.hosts.values():
            for disks in itertools.permutations(range(len(host.disks_gb)), wanted):
                new = Instance("", request.flavor, host.name, disks, request.group)
                if admits(problem, running, request, new):
                    extend((*running, new), depth + 1)

    extend(problem.instances, 0)
    return best


def essence(problem, running):
    """Return all that bears on what can follow: who is where, and what is free."""
    free = {name: list(host.disks_gb) for name, host in problem.hosts.items()}
    for i in running:
        for drive, size in zip(
            i.disks, problem.flavors[i.flavor].disks_gb, strict=True
        ):
            free[i.host][drive] -= size
    who = sorted((i.host, i.flavor, i.group or "") for i in running)
    return tuple(who), tuple(tuple(sorted(drives)) for drives in free.values())


def accepted(problem):
    """Return the requests to place: each that fits beside the earlier ones."""
    chosen = []
    for index in range(len(problem.requests)):
        if least_cost(problem, [*chosen, index]) < math.inf:
            chosen.append(index)
    return chosen

"""Limits on how many instances of a set a host holds, put in terms of a problem."""

import dataclasses
from collections.abc import Mapping

from nova_diskanti.model import Problem

#: For each set of instances, the most of them that each of some hosts may hold.
Caps = Mapping[frozenset[str], Mapping[str, int]]

#: A host without a cap has this much for each instance, so headroom is not at stake.
_AMPLE = 100


def within(problem: Problem, caps: Caps) -> Problem:
    """Return a problem in which no move takes a host above a cap.

    Each set gets a resource of its own, which leaves the choice among it to the plan.
    """
    hosts, flavors = dict(problem.hosts), dict(problem.flavors)
    instances = {one.name: one for one in problem.instances}
    for members, most in caps.items():
        closed = {host for host, count in most.items() if not count}
        for one in map(instances.__getitem__, members):
            allowed = one.hosts and one.hosts - closed
            instances[one.name] = dataclasses.replace(one, hosts=allowed)
        if closed == most.keys():
            continue
        resource = f"capacity that Nova's filters leave for servers like {min(members)}"
        for name, host in hosts.items():
            capacity = {resource: most.get(name, _AMPLE * len(members))}
            hosts[name] = dataclasses.replace(
                host, resources={**host.resources, **capacity}
            )
        for one in map(instances.__getitem__, members):
            flavor = flavors[one.flavor]
            name = f"{flavor.name} like {min(members)}"
            resources = {**flavor.resources, resource: 1}
            flavors[name] = dataclasses.replace(flavor, name=name, resources=resources)
            instances[one.name] = dataclasses.replace(one, flavor=name)
    return Problem(flavors, hosts, problem.groups, tuple(instances.values()))

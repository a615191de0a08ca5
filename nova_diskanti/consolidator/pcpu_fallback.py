"""Pinned CPUs in a cloud where some hosts count them as PCPU and others as VCPU."""

import dataclasses
from collections.abc import Collection

import os_resource_classes as orc

from nova_diskanti.cloud import allocations
from nova_diskanti.collector import problem as problems
from nova_diskanti.model import Flavor, Host, Problem

#: Keeps pinned and shared servers from each filling a host that has only VCPU.
BOTH = "VCPU+PCPU"


def as_pcpu(problem: Problem, pinned: Collection[str]) -> Problem:
    """Return a problem in which the ``pinned`` instances need PCPU on every host.

    They are those that Nova's fallback lets onto hosts without PCPU. A flavor has one
    size in a problem, so such a host offers its VCPU as PCPU too.
    """
    reached = {
        host
        for one in problem.instances
        if one.name in pinned
        for host in (one.host, *(one.hosts or ()))
    }
    resources = {name: problem.hosts[name].resources for name in reached}
    fallback = {name for name in reached if allocations.applies(1, resources[name])}
    if not fallback or fallback == reached:
        return problem

    flavors, instances = {}, []
    for one in problem.instances:
        flavor = _flavor(problem.flavors[one.flavor], one.name in pinned)
        flavors[flavor.name] = flavor
        instances.append(dataclasses.replace(one, flavor=flavor.name))
    hosts = {n: _host(host, n in fallback) for n, host in problem.hosts.items()}
    return Problem(flavors, hosts, problem.groups, tuple(instances))


def _flavor(flavor: Flavor, pinned: bool) -> Flavor:
    cpus = flavor.vcpus + flavor.resources.get(orc.PCPU, 0)
    amounts = {orc.MEMORY_MB: flavor.ram_mb, **flavor.resources, BOTH: cpus}
    amounts |= {orc.PCPU: cpus} if pinned else {orc.VCPU: flavor.vcpus}
    return problems.flavor(amounts, flavor.disks)


def _host(host: Host, fallback: bool) -> Host:
    resources = {**host.resources, BOTH: host.vcpus + host.resources.get(orc.PCPU, 0)}
    if fallback:
        resources[orc.PCPU] = host.vcpus
    return dataclasses.replace(host, resources=resources)

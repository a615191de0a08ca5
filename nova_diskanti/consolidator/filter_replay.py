"""Nova's filters, run on each move of a plan as the earlier ones leave its target.

A plan counts resources, but not NUMA cells, devices, or whatever else a filter does.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from oslo_log import log as logging

from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.model import Instance, Move, Problem

LOG = logging.getLogger(__name__)

#: For each set of instances, the most of them that each of some hosts may hold.
Caps = Mapping[frozenset[str], Mapping[str, int]]
#: A host without a cap has this much for each instance, so headroom is not at stake.
_AMPLE = 100


def refusals(
    destinations: Destinations,
    nodes: Mapping[str, Node],
    servers: Mapping[str, Server],
    instances: Sequence[Instance],
    moves: Sequence[Move],
) -> Caps:
    """Return caps that rule out the refused moves. ``nodes`` go by the hosts' names.

    A target that refuses an instance can hold no more of those that ask the same than
    it does at that point. The filters are not told of what leaves a host.
    """
    kind_of, after = destinations.kind_of, dict(nodes)
    held: Counter[tuple[str, str]] = Counter()
    alike: dict[str, set[str]] = defaultdict(set)
    for one in instances:
        if kind := kind_of.get(one.name):
            held[kind, one.host] += 1
            alike[kind].add(one.name)

    caps: dict[str, dict[str, int]] = defaultdict(dict)
    for move in moves:
        if move.source == move.target:
            continue  # The filters have no say in a drive move.
        kind, server = kind_of[move.instance], servers[move.instance]
        try:
            node = destinations.added(server, nodes[move.source], after[move.target])
        except Exception:
            # Filters and ports act on what a tenant wrote.
            LOG.exception(
                "Planning without the move to %s, whose check failed.",
                move.target,
                instance_uuid=move.instance,
            )
            node = None
        if node is None:
            caps[kind].setdefault(move.target, held[kind, move.target])
        else:
            after[move.target] = node
            held[kind, move.target] += 1
        held[kind, move.source] = max(0, held[kind, move.source] - 1)
    return {frozenset(alike[kind]): most for kind, most in caps.items()}


def capped(problem: Problem, caps: Caps) -> Problem:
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
            cap = most.get(name, _AMPLE * len(members))
            resources = {**host.resources, resource: cap}
            hosts[name] = dataclasses.replace(host, resources=resources)
        for one in map(instances.__getitem__, members):
            flavor = flavors[one.flavor]
            name = f"{flavor.name} like {min(members)}"
            resources = {**flavor.resources, resource: 1}
            flavors[name] = dataclasses.replace(flavor, name=name, resources=resources)
            instances[one.name] = dataclasses.replace(one, flavor=name)
    return Problem(flavors, hosts, problem.groups, tuple(instances.values()))

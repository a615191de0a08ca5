"""One reading of the cloud: a problem, and what its names stand for."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from nova_diskanti.cloud import aggregates, disks, providers
from nova_diskanti.cloud.trees import Claim, Drive, Tree
from nova_diskanti.consolidator import survey_servers
from nova_diskanti.consolidator.survey_servers import Resident
from nova_diskanti.model import Flavor, Group, Host, Instance, Policy, Problem


@dataclass(frozen=True)
class Node:
    """A compute node. ``drives`` is empty where it reports none."""

    uuid: str
    host: str
    disabled: bool
    disabled_reason: str | None
    up: bool
    drives: tuple[Drive, ...]


@dataclass(frozen=True)
class Server:
    name: str
    stopped: bool
    volume_backed: bool


@dataclass(frozen=True)
class Snapshot:
    """``nodes`` and ``servers`` go by the names of the problem's hosts and instances.

    A closed drive has size 0, so it stays full whatever leaves it. Disks that
    Placement has on no drive are on further drives of size 0, after the real ones.
    """

    problem: Problem
    scope: frozenset[str] | None
    nodes: Mapping[str, Node]
    servers: Mapping[str, Server]


def names(states: Collection[Any]) -> dict[str, str]:
    """Name each node, by UUID: after its host, unless that has several."""
    nodes = Counter(state.host for state in states)
    named = {s.uuid: s.host if nodes[s.host] == 1 else s.nodename for s in states}
    uses = Counter(named.values())
    return {uuid: name if uses[name] == 1 else uuid for uuid, name in named.items()}


def footprint(
    server: Resident, tree: Tree, claimed_elsewhere: bool
) -> tuple[Flavor, tuple[int, ...], str | None]:
    """Return an instance's size, its drives, and what is wrong with its claim."""
    instance, layout = server.instance, server.layout
    claim = tree.claims.get(instance.uuid)
    if claim is None:
        # In a move, what it uses here is held in the name of the migration.
        amounts = {"VCPU": instance.vcpus, "MEMORY_MB": instance.memory_mb}
        flavor = providers.as_flavor({} if claimed_elsewhere else amounts, ())
        return flavor, (), "Placement holds no claim for it on its host"

    index = {drive.uuid: k for k, drive in enumerate(tree.drives)}
    flavor = providers.as_flavor(claim.amounts, layout.sizes)
    if not claim.legs:
        first = len(tree.drives)
        return flavor, tuple(range(first, first + len(layout.sizes))), None
    try:
        where = layout.assign(claim.legs)
    except disks.InvalidLayout:
        flavor = providers.as_flavor(claim.amounts, tuple(claim.legs.values()))
        wrong = "its claims on drives do not match its disks"
        return flavor, tuple(index[uuid] for uuid in claim.legs), wrong
    return flavor, tuple(index[where[b.disks[0]]] for b in layout.bundles), None


def host(
    name: str,
    state: Any,
    tree: Tree,
    listed: Collection[Instance],
    *,
    enabled: bool,
    unread: bool,
) -> Host:
    """Return a node, less what Placement holds on it for anything not ``listed``."""
    left = Claim(tree.capacity.amounts.copy(), tree.capacity.legs.copy())
    strangers = tree.claims.keys() - {instance.name for instance in listed}
    for consumer in strangers:
        left.amounts.subtract(tree.claims[consumer].amounts)
        left.legs.subtract(tree.claims[consumer].legs)
    amounts = {resource: max(0, n) for resource, n in sorted(left.amounts.items())}
    sizes = [max(0, left.legs[drive.uuid]) for drive in tree.drives]
    sizes = sizes or [providers.BOTTOMLESS_GB]
    last = max((drive for instance in listed for drive in instance.disks), default=0)
    sizes += [0] * (last + 1 - len(sizes))

    terms = aggregates.terms(state.aggregates)
    default = aggregates.default_cost(
        state.vcpus_total, state.total_usable_ram_mb, len(tree.drives)
    )
    return Host(
        name,
        amounts.pop("VCPU", 0),
        amounts.pop("MEMORY_MB", 0),
        tuple(sizes),
        amounts,
        cost=default if terms.cost is None else terms.cost,
        cost_per_vcpu=terms.cost_per_vcpu,
        enabled=enabled,
        occupied=unread or bool(strangers),
    )


def groups(
    found: Iterable[Any], instances: Iterable[Instance], trees: Mapping[str, Tree]
) -> dict[str, Group]:
    """Return the hard groups. A member being built or moved counts where it claims."""
    listed = {instance.name: instance.host for instance in instances}
    claimed = defaultdict(list)
    for name, tree in trees.items():
        for consumer in tree.claims:
            if listed.get(consumer) != name:
                claimed[consumer].append(name)
    return {
        group.uuid: Group(
            group.uuid,
            Policy(group.policy),
            survey_servers.max_per_host(group),
            dict(Counter(name for one in group.members for name in claimed[one])),
        )
        for group in found
        if is_hard(group)
    }


def is_hard(group: Any) -> bool:
    return group.policy in tuple(Policy)

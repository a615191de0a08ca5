"""Records as a Problem."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import os_resource_classes as orc

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import migration_blockers
from nova_diskanti.collector.records import Cloud, Node, Resources, Server
from nova_diskanti.model import Flavor, Group, Host, Instance, Policy, Problem, Request
from nova_diskanti.model.placeholder_drive import PLACEHOLDER_DRIVE_GB

NO_ALLOCATION = "Placement has no allocation for it on its host"
MISMATCHED = "its drive allocations do not match its disks"


def of_cloud(cloud: Cloud, *, cold: bool, drain: bool = False) -> Problem:
    """Return the hosts and what runs on them. Servers and groups go by UUID.

    Stopped servers may move only if ``cold``. A closed drive has size 0, so it stays
    full whatever leaves it. Disks that Placement has on no drive are on further drives
    of size 0, after the real ones.
    """
    on_node = defaultdict(list)
    for server in cloud.servers:
        if server.layout:
            on_node[server.node].append(server)
    host_of = {server.uuid: server.host for server in cloud.servers if server.host}
    allocated_on = defaultdict(list)
    for name, node in cloud.nodes.items():
        for consumer in node.tree.allocations:
            allocated_on[consumer].append(name)

    flavors, hosts = {}, {}
    instances: dict[str, Instance] = {}
    for name, node in cloud.nodes.items():
        listed = []
        for server in on_node[node.uuid]:
            uuid = server.uuid
            size, drives, fault = _usage(server, node, uuid in allocated_on)
            flavors[size.name] = size
            group = cloud.group_of.get(uuid)
            why = migration_blockers.by_state(server, node, cold=cold)
            if group and not why and not migration_blockers.spreads(group, drain=drain):
                why = migration_blockers.by_group(group, uuid, host_of)
            why = why or fault or ""
            hard = group.uuid if group and group.policy in tuple(Policy) else None
            listed.append(
                Instance(uuid, size.name, name, drives, hard, not why, why=why)
            )
        hosts[name] = _running_host(name, node, listed)
        instances |= {one.name: one for one in listed}

    groups = {}
    for found in cloud.groups:
        if found.policy in tuple(Policy):
            # A member that is being built or moved counts where its allocation is.
            occupants = Counter(
                name
                for member in found.members
                for name in allocated_on.get(member, ())
                if member not in instances or instances[member].host != name
            )
            limit = migration_blockers.max_per_host(found)
            policy = Policy(found.policy)
            groups[found.uuid] = Group(found.uuid, policy, limit, dict(occupants))
    return Problem(flavors, hosts, groups, tuple(instances.values()))


def of_requests(
    requests: Sequence[Request],
    flavors: Iterable[Flavor],
    groups: Mapping[str, Group],
    nodes: Iterable[Node],
    providers: Providers,
    resources: Collection[str],
) -> Problem:
    """Return the requests, with what the nodes have free. Hosts go by UUID.

    Each host's providers are summed, which can only overstate what fits. So check the
    plan with ``providers.fits()``.
    """
    hosts = {
        node.uuid: _host(
            node.uuid,
            node,
            providers.free_amounts(node.uuid, resources),
            providers.free_gb(node.uuid),
            providers.drive_count(node.uuid),
            providers.in_use(node.uuid),
        )
        for node in nodes
    }
    by_name = {one.name: one for one in flavors}
    return Problem(by_name, hosts, groups, requests=tuple(requests))


def flavor(amounts: Mapping[str, int], sizes: tuple[int, ...]) -> Flavor:
    """Return a flavor named after its size, so that equal sizes are one flavor."""
    rest = dict(sorted(amounts.items()))
    name = " ".join([*(f"{r}={n}" for r, n in rest.items()), f"disks={list(sizes)}"])
    return Flavor(name, rest.pop(orc.VCPU, 0), rest.pop(orc.MEMORY_MB, 0), sizes, rest)


def amounts(size: Flavor) -> dict[str, int]:
    """Undo flavor(), but for the disks."""
    return {orc.VCPU: size.vcpus, orc.MEMORY_MB: size.ram_mb, **size.resources}


def _usage(
    server: Server, node: Node, has_allocation: bool
) -> tuple[Flavor, tuple[int, ...], str | None]:
    """Return a server's size, its drives, and what is wrong with its allocation."""
    allocation = node.tree.allocations.get(server.uuid)
    if allocation is None:
        # In a migration, what it uses here is allocated to the migration.
        own = {orc.VCPU: server.flavor.vcpus, orc.MEMORY_MB: server.flavor.memory_mb}
        return flavor({} if has_allocation else own, ()), (), NO_ALLOCATION

    index = {drive.uuid: k for k, drive in enumerate(node.tree.drives)}
    gb_by_drive = allocation.gb_by_drive
    layout = server.disks.as_claimed(gb_by_drive)
    size = flavor(allocation.amounts, layout.sizes)
    if not gb_by_drive:
        return size, tuple(range(len(index), len(index) + len(layout.sizes))), None
    try:
        where = layout.assign(gb_by_drive)
    except disks.InvalidLayout:
        size = flavor(allocation.amounts, tuple(gb_by_drive.values()))
        # The compute API does not show how a user split the ephemeral space.
        fault = MISMATCHED if server.instance else None
        return size, tuple(index[uuid] for uuid in gb_by_drive), fault
    return size, tuple(index[where[one.disks[0]]] for one in layout.bundles), None


def _running_host(name: str, node: Node, listed: Collection[Instance]) -> Host:
    """Return a node, less what is allocated on it to anything not ``listed``."""
    tree = node.tree
    left = Resources(tree.capacity.amounts.copy(), tree.capacity.gb_by_drive.copy())
    unlisted = tree.allocations.keys() - {instance.name for instance in listed}
    for consumer in unlisted:
        left.amounts.subtract(tree.allocations[consumer].amounts)
        left.gb_by_drive.subtract(tree.allocations[consumer].gb_by_drive)
    free = {resource: max(0, n) for resource, n in sorted(left.amounts.items())}
    sizes = [max(0, left.gb_by_drive[drive.uuid]) for drive in tree.drives]
    sizes = sizes or [PLACEHOLDER_DRIVE_GB]
    last = max((drive for instance in listed for drive in instance.disks), default=0)
    sizes += [0] * (last + 1 - len(sizes))
    occupied = node.unread is not None or bool(unlisted)
    return _host(name, node, free, tuple(sizes), len(tree.drives), occupied)


def _host(
    name: str,
    node: Node,
    free: dict[str, int],
    sizes: tuple[int, ...],
    drive_count: int,
    occupied: bool,
) -> Host:
    cost, per_vcpu = node.settings.costs(node, drive_count)
    return Host(
        name,
        free.pop(orc.VCPU, 0),
        free.pop(orc.MEMORY_MB, 0),
        sizes,
        free,
        cost=cost,
        cost_per_vcpu=per_vcpu,
        enabled=node.up and not node.disabled,
        occupied=occupied,
    )

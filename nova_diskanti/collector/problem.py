"""Records as a Problem."""

import contextlib
import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import os_resource_classes as orc

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.drives import mount_point
from nova_diskanti.cloud.groups import widest
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import migration_blockers
from nova_diskanti.collector.records import Cloud, Node, Server, Tree
from nova_diskanti.model import Flavor, Group, Host, Instance, Policy, Problem, Request
from nova_diskanti.model.placeholder_drive import PLACEHOLDER_DRIVE
from nova_diskanti.model.spread import Disk, Drive

NO_ALLOCATION = "Placement has no allocation for it on its host"
MISMATCHED = "its drive allocations do not match its disks"


def of_cloud(cloud: Cloud, *, cold: bool, drain: bool = False) -> Problem:
    """Return the hosts and what runs on them. Servers and groups go by UUID.

    Stopped servers may move only if ``cold``. A closed drive has size 0, so it stays
    full whatever leaves it. Disks that Placement has on no drive are on further drives
    of size 0, after the real ones. A drive that cannot be dedicated counts as used.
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
            why = migration_blockers.by_drives(server, node, name)
            why = why or migration_blockers.by_state(server, node, cold=cold)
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
    flavor_of = {one.uuid: one.flavor for one in cloud.servers if one.flavor}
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
            asking = found.members if policy is Policy.ANTI_AFFINITY else ()
            across = widest(flavor_of[one] for one in asking if one in flavor_of)
            groups[found.uuid] = Group(
                found.uuid, policy, limit, dict(occupants), across
            )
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
            providers.drives(node.uuid),
            providers.drive_count(node.uuid),
            providers.in_use(node.uuid),
        )
        for node in nodes
    }
    by_name = {one.name: one for one in flavors}
    return Problem(by_name, hosts, groups, requests=tuple(requests))


def flavor(amounts: Mapping[str, int], needs: Sequence[Disk]) -> Flavor:
    """Return a flavor named after what it needs, so that equal ones are one flavor."""
    rest = dict(sorted(amounts.items()))
    words = [f"{resource}={amount}" for resource, amount in rest.items()]
    return Flavor(
        " ".join([*words, f"disks=[{', '.join(map(_disk_name, needs))}]"]),
        rest.pop(orc.VCPU, 0),
        rest.pop(orc.MEMORY_MB, 0),
        tuple(disk.gb for disk in needs),
        rest,
        classes=_classes(needs),
        dedicated=frozenset(k for k, disk in enumerate(needs) if disk.dedicated),
    )


def amounts(size: Flavor) -> dict[str, int]:
    """Undo flavor(), but for the disks."""
    return {orc.VCPU: size.vcpus, orc.MEMORY_MB: size.ram_mb, **size.resources}


def free_drives(tree: Tree, consumers: Iterable[str]) -> dict[str, Drive]:
    """Return each drive, by provider, as the allocations of some consumers leave it."""
    free = tree.capacity.gb_by_drive.copy()
    used = {drive.uuid for drive in tree.drives} - tree.capacity.dedicated
    dedicated: set[str] = set()
    for allocation in map(tree.allocations.__getitem__, consumers):
        free.subtract(allocation.gb_by_drive)
        used.update(allocation.gb_by_drive)
        dedicated.update(allocation.dedicated)
    return {
        uuid: Drive(max(0, free[uuid]), kind, uuid in used, uuid in dedicated)
        for uuid, kind in tree.classes.items()
    }


def allocation_fault(server: Server, node: Node) -> str | None:
    """Return what is wrong with a server's allocation on its node, if anything."""
    return _usage(server, node, has_allocation=True)[2]


def _disk_name(disk: Disk) -> str:
    drive_class = f" class={disk.drive_class}" if disk.drive_class else ""
    return f"{disk.gb}{drive_class}{' dedicated' * disk.dedicated}"


def _classes(each: Sequence[Disk] | Sequence[Drive]) -> tuple[str | None, ...]:
    classes = tuple(one.drive_class for one in each)
    return classes if any(classes) else ()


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
    gb_by_drive, dedicated = allocation.gb_by_drive, allocation.dedicated
    layout = server.disks.as_claimed(gb_by_drive, dedicated)
    size = flavor(allocation.amounts, layout.needs)
    if not gb_by_drive:
        return size, tuple(range(len(index), len(index) + len(layout.sizes))), None
    classes = node.tree.classes
    with contextlib.suppress(disks.InvalidLayout):
        where = layout.assign(gb_by_drive, dedicated, classes)
        bundles = {where[one.disks[0]]: one for one in layout.bundles}
        if all(bundles[uuid].dedicated for uuid in dedicated & bundles.keys()):
            return size, tuple(index[uuid] for uuid in bundles), None

    # The compute API does not show how a user split the ephemeral space.
    fault = MISMATCHED if server.instance else None
    asked = {one.drive_class for one in layout.bundles}
    held = [
        Disk(gb, classes[uuid] if classes[uuid] in asked else None, uuid in dedicated)
        for uuid, gb in gb_by_drive.items()
    ]
    drives = tuple(index[uuid] for uuid in gb_by_drive)
    return flavor(allocation.amounts, held), drives, fault


def _running_host(name: str, node: Node, listed: Collection[Instance]) -> Host:
    """Return a node, less what is allocated on it to anything not ``listed``."""
    tree = node.tree
    left = tree.capacity.amounts.copy()
    unlisted = tree.allocations.keys() - {instance.name for instance in listed}
    for consumer in unlisted:
        left.subtract(tree.allocations[consumer].amounts)
    free = {resource: max(0, n) for resource, n in sorted(left.items())}
    drives = list(free_drives(tree, unlisted).values())
    drives = drives or [PLACEHOLDER_DRIVE]
    last = max((drive for instance in listed for drive in instance.disks), default=0)
    drives += [Drive(0)] * (last + 1 - len(drives))
    occupied = node.unread is not None or bool(unlisted)
    host = _host(name, node, free, drives, len(tree.drives), occupied)
    return dataclasses.replace(host, drive_names=_drive_names(tree, len(drives)))


def _drive_names(tree: Tree, count: int) -> tuple[str, ...]:
    """Return a different name for each drive, or none if no mount point is known."""
    if not any(mount_point(tree.traits[drive.uuid]) for drive in tree.drives):
        return ()
    known = {drive: tree.drive_name(drive) for drive in tree.drives}
    # A drive that was swapped out has the mount point of its successor.
    uses = Counter(known.values())
    names = [
        name if uses[name] == 1 else f"{name} ({d.id})" for d, name in known.items()
    ]
    return (*names, *(f"no drive ({k})" for k in range(len(names), count)))


def _host(
    name: str,
    node: Node,
    free: dict[str, int],
    drives: Sequence[Drive],
    drive_count: int,
    occupied: bool,
) -> Host:
    cost, per_vcpu = node.settings.costs(node, drive_count)
    return Host(
        name,
        free.pop(orc.VCPU, 0),
        free.pop(orc.MEMORY_MB, 0),
        tuple(drive.free_gb for drive in drives),
        free,
        classes=_classes(drives),
        cost=cost,
        cost_per_vcpu=per_vcpu,
        enabled=node.up and not node.disabled,
        occupied=occupied,
        rack=node.settings.rack,
        zone=node.zone or None,
        used_drives=frozenset(k for k, one in enumerate(drives) if one.in_use),
        dedicated_drives=frozenset(k for k, one in enumerate(drives) if one.dedicated),
    )

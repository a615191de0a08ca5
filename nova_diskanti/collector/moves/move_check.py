"""The last check of a planned move, on records that are read just before it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nova import context as nova_context
from nova import exception, objects, servicegroup
from oslo_log import log as logging

from nova_diskanti.cloud import drives, lookups
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import migration_blockers, nova_db, problem, trees
from nova_diskanti.collector.moves import hints
from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Node, Server, Tree
from nova_diskanti.collector.scheduling import group_domains
from nova_diskanti.model import Move
from nova_diskanti.model.spread import Disk, Drive

LOG = logging.getLogger(__name__)


class Planned(NamedTuple):
    """What a pass has planned with."""

    nodes: Mapping[str, Node]
    manager: nova_db.HostManager
    hints_of: hints.Read
    drain: bool


def objection(
    move: Move, planned: Planned, *, cold: bool, before: Sequence[int] = ()
) -> str | None:
    """Say why a move must not be made now, or None if it may.

    For a drive move, ``before`` has the drives that the plan takes its disks to be on.
    """
    for name in (move.source, move.target):
        if name not in planned.nodes:
            return f"there is no host {name}"
    planned.manager.refresh()
    check = functools.partial(_objection, move, planned, cold, before)
    try:
        return lookups.call(check, nova_context.CELL_TIMEOUT)
    except (exception.InstanceMappingNotFound, exception.InstanceNotFound):
        return "it no longer exists"
    except ApiError:
        raise
    except Exception as error:
        # Filters and ports act on what a tenant wrote.
        LOG.exception(
            "Skipping the move to %s, whose check failed.",
            move.target,
            instance_uuid=move.instance,
        )
        return f"Nova cannot say where it may go: {error}"


def _objection(
    move: Move, planned: Planned, cold: bool, before: Sequence[int]
) -> str | None:
    nodes, manager, hints_of, drain = planned
    context = nova_context.get_admin_context()
    mapping = objects.InstanceMapping.get_by_instance_uuid(context, move.instance)
    if mapping.cell_mapping is None:
        return "it is still being built"
    with nova_context.target_cell(context, mapping.cell_mapping) as there:
        attributes = list(nova_db.ATTRIBUTES)
        instance = objects.Instance.get_by_uuid(there, move.instance, attributes)
        server = nova_db.movable_server(instance, instance.get_bdms())

    ends = [nodes[move.source].uuid, nodes[move.target].uuid]
    found = objects.ComputeNodeList.get_all_by_uuids(there, ends)
    states = manager.states(there, found)
    now = {uuid: Node.of_state(state) for uuid, state in states.items()}
    for node in now.values():
        node.up = servicegroup.API().service_is_up(node.state.service)
    source, target = map(now.get, ends)
    if not source or (source.host, source.nodename) != (instance.host, instance.node):
        return f"it is no longer on {move.source}"
    source.tree = trees.read_tree(Placement().get, source.uuid)
    known = nodes[move.target].tree
    if target is source:
        why = migration_blockers.of_drive_move(server, source, move.source)
        return why or _by_own_drives(server, move, before, known, source.tree)
    if why := migration_blockers.by_drives(server, source, move.source):
        return why
    if why := migration_blockers.by_state(server, source, cold=cold):
        return why
    if not target:
        return f"{move.target} is not in its cell"
    if not target.up:
        return f"{move.target} is down"
    if target.state.service["disabled"]:
        return f"{move.target} is disabled"
    if why := _by_hints(server.uuid, source, target, hints_of):
        return why
    if why := _by_group(there, server, target, drain):
        return why

    target.tree = trees.read_tree(Placement().get, target.uuid)
    traits = {uuid: node.tree.drive_traits for uuid, node in now.items()}
    if not Destinations(manager, now, traits).takes_now(server, source, target):
        return f"{move.target} has no capacity for it, or Nova's filters refuse it"
    return _by_drives(server.disks.needs, move, (), known, target.tree)


def _by_hints(uuid: str, source: Node, target: Node, read: hints.Read) -> str | None:
    # The consumers include servers that are being built on a node or moved to it.
    here, there = (
        {*node.state.instances, *trees.consumers(Placement().get, node.uuid)}
        for node in (source, target)
    )
    mutual = hints.MutualHints(read, here | there)
    if mutual.has_same_host(uuid, here):
        return hints.SAME_HOST
    if clash := mutual.apart_from(uuid) & there:
        return f"a different_host hint keeps it from {min(clash)} on {target.host}"
    return None


def _by_group(context: Any, server: Server, target: Node, drain: bool) -> str | None:
    """Check the server group, with members that are being moved to the target."""
    uuid = server.uuid
    try:
        group = objects.InstanceGroup.get_by_instance_uuid(context, uuid)
    except exception.InstanceGroupNotFound:
        return None
    filters = {"uuid": group.members, "deleted": False}
    members = objects.InstanceList.get_by_filters(context, filters, expected_attrs=[])
    hosts = {one.uuid: one.host for one in (*members, server) if one.host}
    spreads = migration_blockers.spreads(group, drain=drain)
    if group.policy != "anti-affinity" and not spreads:
        return migration_blockers.by_group(group, uuid, hosts)
    moving = objects.MigrationList.get_in_progress_by_host_and_node(
        context, target.host, target.nodename
    )
    there = {one for one, host in hosts.items() if host == target.host}
    there |= {migration.instance_uuid for migration in moving} & hosts.keys()
    if len(there - {uuid}) >= migration_blockers.max_per_host(group):
        return f"it would break {group.policy} group {group.name} on {target.host}"
    if spreads:
        return None
    admin, asked = nova_context.get_admin_context(), {uuid: server.flavor}
    domains = group_domains.read(admin, group, group.members, asked)
    if domains and not domains.free(domains.of(target), but={uuid}):
        place = f"{domains.across} {domains.name(target) or target.host}"
        return f"it would break {group.policy} group {group.name} in {place}"
    return None


def _by_own_drives(
    server: Server, move: Move, before: Sequence[int], known: Tree, now: Tree
) -> str | None:
    held = now.allocations.get(server.uuid)
    old = {drive.uuid for k, drive in enumerate(known.drives) if k in before}
    if held is None or held.gb_by_drive.keys() != old:
        return "its disks are no longer on the drives that the plan found them on"
    layout = server.disks.as_claimed(held.gb_by_drive, held.dedicated)
    return _by_drives(layout.needs, move, before, known, now)


def _by_drives(
    needs: Sequence[Disk], move: Move, before: Sequence[int], known: Tree, now: Tree
) -> str | None:
    """Check the drive of each disk that is copied. Indexes are those of ``known``."""
    if len(move.disks) != len(needs):
        return "its disks have changed"
    if not known.drives:
        return None
    if len(set(move.disks)) < len(needs):
        return "two of its disks would share a drive"
    free = problem.free_drives(now, now.allocations)
    for k, (index, disk) in enumerate(zip(move.disks, needs, strict=True)):
        if before and before[k] == index:
            continue
        if not 0 <= index < len(known.drives):
            return f"{move.target} has no drive {index}"
        uuid = known.drives[index].uuid
        name = f"drive {known.drive_name(known.drives[index])} of {move.target}"
        if uuid not in free or not drives.is_open(now.traits[uuid]):
            return f"{name} takes no new disks"
        if why := _by_drive(free[uuid], disk):
            return f"{name} {why}"
    return None


def _by_drive(drive: Drive, disk: Disk) -> str | None:
    if drive.takes(disk):
        return None
    if disk.drive_class not in (None, drive.drive_class):
        return f"is not of class {disk.drive_class}"
    if drive.dedicated:
        return "is dedicated to another disk"
    if drive.free_gb < disk.gb:
        return f"has less than {disk.gb} GB free"
    return "is in use or cannot be dedicated, and the disk needs a drive to itself"

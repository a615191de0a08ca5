"""The last check of a planned move, on records that are read just before it."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from nova import context as nova_context
from nova import exception, objects, servicegroup
from oslo_log import log as logging

from nova_diskanti.cloud import drives, lookups
from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import migration_blockers, nova_db, trees
from nova_diskanti.collector.moves import hints
from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.model import Move

LOG = logging.getLogger(__name__)


class Planned(NamedTuple):
    """What a pass has planned with."""

    nodes: Mapping[str, Node]
    manager: nova_db.HostManager
    hints_of: hints.Read
    drain: bool


def objection(move: Move, planned: Planned, *, cold: bool) -> str | None:
    """Say why a move must not be made now, or None if it may."""
    for name in (move.source, move.target):
        if name not in planned.nodes:
            return f"there is no host {name}"
    planned.manager.refresh()
    check = functools.partial(_objection, move, planned, cold)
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


def _objection(move: Move, planned: Planned, cold: bool) -> str | None:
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
    if target is source:
        return f"it is on {move.target} already"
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

    traits = {uuid: trees.drive_traits(Placement().get, uuid) for uuid in ends}
    destinations = Destinations(manager, now, traits)
    if not destinations.takes_now(server, source, target):
        return f"{move.target} has no capacity for it, or Nova's filters refuse it"
    return _by_drives(server, move, nodes[move.target], destinations.summaries)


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
    return None


def _by_drives(server: Server, move: Move, node: Node, summaries: Json) -> str | None:
    sizes = server.disks.sizes
    if len(move.disks) != len(sizes):
        return "its disks have changed"
    if not node.tree.drives:
        return None
    if len(set(move.disks)) < len(sizes):
        return "two of its disks would share a drive"
    providers = Providers(summaries)
    for index, size in zip(move.disks, sizes, strict=True):
        if not 0 <= index < len(node.tree.drives):
            return f"{move.target} has no drive {index}"
        drive = node.tree.drives[index]
        summary = summaries.get(drive.uuid)
        if summary is None or not drives.is_open(summary["traits"]):
            return f"drive {drive.id} of {move.target} takes no new disks"
        if providers.free(drive.uuid, drives.RESOURCE_CLASS) < size:
            return f"drive {drive.id} of {move.target} has less than {size} GB free"
    return None

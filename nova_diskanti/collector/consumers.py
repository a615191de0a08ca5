"""Looking up Placement's consumers in Nova's databases, cell0 among them."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nova import context as nova_context
from nova import objects
from nova.compute import instance_actions, task_states, vm_states
from oslo_utils import timeutils

from nova_diskanti.collector import nova_db
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.records import Consumers, Migration, Node, Server

_IN_PROGRESS = (
    *("accepted", "queued", "preparing", "running", "pre-migrating", "migrating"),
    *("post-migrating", "finished", "confirming", "reverting"),
)
_UNDONE = ("cancelled", "error", "failed", "reverted")
#: An evacuation is this until its source has cleaned up.
_EVACUATED = "done"
_UNSCHEDULED = ("evacuation", "accepted")
_UUIDS_AT_ONCE = 500
#: For a cell's servers, once it has shown that it answers.
_READ_SECONDS = 900


def read(
    cells: Cells, nodes: Iterable[Node], uuids: Collection[str], *, everyone: bool
) -> Consumers:
    """Look up these UUIDs and, with ``everyone``, all other servers."""
    context, found = nova_context.get_admin_context(), Consumers()
    # First: a server is in its cell before its build request goes.
    for request in objects.BuildRequestList.get_all(context):
        if everyone or request.instance_uuid in uuids:
            uuid, waited = request.instance_uuid, _age(request)
            found.servers[uuid] = Server(
                uuid, vm_states.BUILDING, busy="scheduling", waited=waited
            )
    places = {(node.host, node.nodename): node.uuid for node in nodes}
    parts = cells.gather(lambda c: _read(c, uuids, places, everyone), _READ_SECONDS)
    mapped = cells_of({uuid for part in parts.values() for uuid in part.servers})
    for cell, part in parts.items():
        # A move between cells has its server in both, and a build that reached the
        # conductor twice is in cell0 too. Only its own cell can say that it is idle.
        for uuid, server in part.servers.items():
            other = found.servers.get(uuid)
            own = uuid not in mapped or mapped[uuid].uuid == cell
            if (server.busy or own) and not (other and other.busy):
                found.servers[uuid] = server
        found.migrations |= part.migrations
        found.deleted |= part.deleted
    found.complete = not cells.errors
    # Servers that no cell lists, such as one deleted before it had a cell.
    known = {*found.servers, *found.migrations, *found.deleted}
    for mapping in _mappings(set(uuids) - known):
        uuid = mapping.instance_uuid
        if mapping.cell_mapping is None or mapping.queued_for_delete:
            found.deleted.add(uuid)
        else:
            found.servers[uuid] = Server(uuid, "", busy="its cell does not list it")
    return found


def cells_of(uuids: Collection[str]) -> dict[str, Any]:
    """Return each server's cell. A build has none until it is placed or fails."""
    return {m.instance_uuid: m.cell_mapping for m in _mappings(uuids) if m.cell_mapping}


def evacuation_failed(instance: Any) -> bool:
    """Say whether an instance's task state is all that is left of an evacuation.

    When the scheduler does not answer, the conductor records the error in the
    instance's action. It leaves the task state, and the migration ``accepted``.
    """
    if instance.task_state != task_states.REBUILDING:
        return False
    newest = _newest_action(instance)
    return bool(
        newest and newest.action == instance_actions.EVACUATE and newest.message
    )


def _in_drive_move(instance: Any, moves: Iterable[Any]) -> bool:
    """It has a live migration's task state, but neither its record nor its action."""
    if instance.task_state != task_states.MIGRATING or any(
        move.status != _EVACUATED for move in moves
    ):
        return False
    newest = _newest_action(instance)
    return not newest or newest.action != instance_actions.LIVE_MIGRATION


def _newest_action(instance: Any) -> Any:
    found = objects.InstanceActionList.get_by_instance_uuid(
        instance._context, instance.uuid, limit=1
    )
    return next(iter(found), None)


def _mappings(uuids: Collection[str]) -> list[Any]:
    context = nova_context.get_admin_context()
    lookup = objects.InstanceMappingList.get_by_instance_uuids
    return [one for only in _batches(uuids) for one in lookup(context, only["uuid"])]


def _read(
    context: Any,
    uuids: Collection[str],
    places: Mapping[tuple[str, str], str],
    everyone: bool,
) -> Consumers:
    part = Consumers()
    past = context.elevated(read_deleted="yes")
    living = {"deleted": False, "soft_deleted": True}
    instances: dict[str, Any] = {}
    for only in [{}] if everyone else _batches(uuids):
        found = objects.InstanceList.get_by_filters(
            context, living | only, expected_attrs=["flavor"]
        )
        instances |= {instance.uuid: instance for instance in found}

    for only in _batches(set(uuids) - instances.keys()):
        found = objects.InstanceList.get_by_filters(past, dict(only), expected_attrs=[])
        part.deleted |= {instance.uuid for instance in found if instance.deleted}
        for move in objects.MigrationList.get_by_filters(past, only):
            undone = _is_undone(context, move, instances.get(move.instance_uuid))
            status = "deleted" if move.deleted else move.status
            part.migrations[move.uuid] = Migration(move.instance_uuid, status, undone)

    moves = defaultdict(list)
    open_moves = {"status": [*_IN_PROGRESS, _EVACUATED]}
    for move in objects.MigrationList.get_by_filters(context, open_moves):
        # An evacuation that is accepted goes on only for as long as its task does.
        if (move.migration_type, move.status) != _UNSCHEDULED:
            moves[move.instance_uuid].append(move)
    for only in _batches(instances):
        some = [instances[uuid] for uuid in only["uuid"]]
        for instance, mappings in nova_db.with_mappings(context, some):
            server = nova_db.server(instance, mappings)
            node = places.get((server.host or "", instance.node))
            part.servers[server.uuid] = _with_progress(server, node, moves[server.uuid])
    return part


def _with_progress(server: Server, node: str | None, moves: list[Any]) -> Server:
    instance, state = server.instance, server.vm_state
    doing = [
        not evacuation_failed(instance) and server.task_state,
        state in (vm_states.BUILDING, vm_states.RESIZED) and state,
        *(f"migration {m.uuid} is {m.status}" for m in moves if m.status != _EVACUATED),
    ]
    unplaced = state == vm_states.BUILDING and not server.host
    sources = (move.source_compute for move in moves if move.status == _EVACUATED)
    return dataclasses.replace(
        server,
        node=node,
        instance=None,  # A large cloud's would fill the memory.
        busy=next((str(one) for one in doing if one), None),
        in_drive_move=_in_drive_move(instance, moves),
        waited=_age(instance) if unplaced else 0,
        evacuated_from=frozenset(sources),
    )


def _is_undone(context: Any, move: Any, instance: Any) -> bool:
    if instance is None or move.status not in _UNDONE:
        return False
    mine = {"instance_uuid": instance.uuid}
    last = max(
        (other.id for other in objects.MigrationList.get_by_filters(context, mine)),
        default=None,
    )
    return bool(
        move.id == last
        and move.source_node == instance.node
        and move.old_instance_type_id in (None, instance.flavor.id)
    )


def _batches(uuids: Collection[str]) -> list[dict[str, Any]]:
    ordered = sorted(uuids)
    starts = range(0, len(ordered), _UUIDS_AT_ONCE)
    return [{"uuid": ordered[start : start + _UUIDS_AT_ONCE]} for start in starts]


def _age(record: Any) -> float:
    return float((timeutils.utcnow(True) - record.created_at).total_seconds())

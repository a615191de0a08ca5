"""Requests whose caller has given up, and the allocations that they leave.

RPC does not tell a server that its caller timed out, but Nova's databases do: the
conductor maps a failed build to cell0, and clears a moving instance's task state.
"""

import datetime
import functools
import time
from collections.abc import Collection, Sequence
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states

from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import cells, consumers, trees
from nova_diskanti.collector.scheduling.request import Request

#: A request whose build request was seen this lately is not looked up again.
_JUST_SECONDS = 0.1


def abandoned(requests: Sequence[Request], wait: float | None) -> list[Request]:
    """Return the requests for whose answer nobody waits any more.

    Those of a cell that cannot be read within ``wait`` seconds count as wanted.
    """
    requests = [r for r in requests if time.monotonic() > r.waited_at + _JUST_SECONDS]
    if not requests:
        return []
    cell_of = consumers.cells_of([request.instances[0] for request in requests])

    def ended(there: Any) -> set[str]:
        uuids = {uuid for uuid in cell_of if cell_of[uuid].uuid == there.cell_uuid}
        found = objects.InstanceList.get_by_filters(
            there, {"uuid": sorted(uuids), "deleted": False}, expected_attrs=[]
        )
        return uuids - {one.uuid for one in found if _is_moving(one)}

    gone = {uuid for uuid, cell in cell_of.items() if cell.is_cell0()}
    asked = {cell.uuid: cell for cell in cell_of.values() if not cell.is_cell0()}
    answers, _ = cells.gather_responsive(asked.values(), ended, wait)
    gone.update(*answers.values())
    return [request for request in requests if request.instances[0] in gone]


def _is_moving(instance: Any) -> bool:
    return (
        instance.task_state is not None
        and instance.vm_state != vm_states.BUILDING
        and not consumers.evacuation_failed(instance)
    )


def suspects(
    context: Any, since: datetime.datetime, oldest: datetime.datetime
) -> set[str]:
    """Return the instances of a cell that a failed request may have left allocated.

    Nothing in an evacuation's record changes when it fails, so those are listed back
    to ``oldest``, and the rest only if they have changed ``since``.
    """
    filters: dict[str, Any] = {"changes-since": since}
    moves = []
    if context.cell_uuid != objects.CellMapping.CELL0_UUID:
        filters["vm_state"] = vm_states.SHELVED_OFFLOADED
        unscheduled = {"migration_type": "evacuation", "status": "accepted"}
        moves = objects.MigrationList.get_by_filters(context, unscheduled)
    # Deleted ones too: Nova may not have freed their allocations either.
    found = objects.InstanceList.get_by_filters(context, filters, expected_attrs=[])
    recent = {move.instance_uuid for move in moves if move.created_at > oldest}
    return recent | {instance.uuid for instance in found}


def leaked(cell: Any, uuid: str, held: Collection[str]) -> set[str]:
    """Return the providers on which an instance should hold nothing."""
    if cell.is_cell0():
        return set(held)
    read = functools.partial(_leaked, uuid, held)
    found = cells.read(nova_context.get_admin_context(), cell, read)
    roots = found if found != set(held) else ()
    return found.union(*(trees.provider_names(Placement().get, one) for one in roots))


def _leaked(uuid: str, held: Collection[str], context: Any) -> set[str]:
    """Return the providers in whose trees an instance should hold nothing."""
    try:
        instance = objects.Instance.get_by_uuid(context, uuid, expected_attrs=[])
    except exception.InstanceNotFound:
        return set()
    if instance.task_state and not consumers.evacuation_failed(instance):
        return set()
    if instance.vm_state == vm_states.SHELVED_OFFLOADED:
        return set(held)
    moves = objects.MigrationList.get_by_filters(
        context, {"instance_uuid": uuid, "migration_type": "evacuation"}
    )
    # An evacuation ends its task before it records the new host.
    if any(move.status == "pre-migrating" for move in moves):
        return set()
    # One may have ended since the instance was read, and that changes no allocation.
    instance = objects.Instance.get_by_uuid(context, uuid, expected_attrs=[])
    hosts = {instance.host} | {m.source_compute for m in moves if m.status == "done"}
    nodes = objects.ComputeNodeList.get_all_by_uuids(context, list(held))
    if instance.host not in {node.host for node in nodes}:
        return set()  # Another fault, which `nova-diskanti audit` reports.
    return {node.uuid for node in nodes if node.host not in hosts}

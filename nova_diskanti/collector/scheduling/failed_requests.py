"""The allocations that requests leave when their answer never reaches the conductor."""

import datetime
import functools
from collections.abc import Collection
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states

from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import cells, consumers, trees


def suspects(
    context: Any, since: datetime.datetime, oldest: datetime.datetime
) -> set[str]:
    """Return the instances of a cell that may have such an allocation.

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

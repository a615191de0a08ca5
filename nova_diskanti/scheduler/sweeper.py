"""Removing the allocations of requests whose answer never reached the conductor.

Their scheduler was killed, or its answer was lost, or it could not reach Placement
to release them. Any process can do this for any other. The conductor does it
itself for a resize and for a cold or live migration.
"""

import datetime
import functools
from collections.abc import Collection
from typing import Any

from nova import exception, objects
from nova.compute import vm_states
from oslo_log import log as logging
from oslo_utils import timeutils

from nova_diskanti.cloud import evacuations
from nova_diskanti.cloud.cells import gather
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.scheduler import abandoned_requests, cells, outage

LOG = logging.getLogger(__name__)

#: How far back a new process looks, for what was lost while none ran.
_LOOK_BACK = datetime.timedelta(hours=1)
#: A claim can be written just after its request has failed, and clocks differ.
_OVERLAP = datetime.timedelta(minutes=2)
#: A cell that hangs holds one of the workers that all cells share for this long.
_CELL_SECONDS = 20


class Sweeper:
    """Sweeps after builds, unshelves and evacuations, each cell on its own."""

    def __init__(self) -> None:
        self._first = timeutils.utcnow() - _LOOK_BACK
        self._since: dict[str, datetime.datetime] = {}

    def sweep(self, context: Any) -> int:
        """Return how many allocations were removed."""
        started, removed = timeutils.utcnow(), 0
        every = {cell.uuid: cell for cell in objects.CellMappingList.get_all(context)}
        answers, errors = gather(every.values(), self._suspects, _CELL_SECONDS)
        for uuid, error in errors.items():
            LOG.warning(
                "Cannot check cell %s for the allocations of failed requests. This "
                "will be retried: %s",
                every[uuid].identity,
                error,
            )
        for uuid, suspects in answers.items():
            # A build that reached the conductor twice can be in two cells.
            cell_of = abandoned_requests.cells_of(context, suspects) if suspects else {}
            failures = 0
            for instance in (i for i in cell_of if cell_of[i].uuid == uuid):
                try:
                    removed += _release(context, every[uuid], instance)
                except Exception as failure:
                    LOG.warning(
                        "Cannot check for or remove the allocation of a failed "
                        "request. This will be retried: %s",
                        failure,
                        instance_uuid=instance,
                    )
                    failures += 1
                    if not outage.is_up():
                        return removed
            if not failures:
                self._since[uuid] = started - _OVERLAP
        return removed

    def _suspects(self, context: Any) -> list[str]:
        """Return the instances of a cell that may have such an allocation."""
        filters: dict[str, Any] = {
            "changes-since": self._since.get(context.cell_uuid, self._first)
        }
        moves = []
        if context.cell_uuid != objects.CellMapping.CELL0_UUID:
            filters["vm_state"] = vm_states.SHELVED_OFFLOADED
            # Nothing in these changes when they fail, so look back in full.
            unscheduled = {"migration_type": "evacuation", "status": "accepted"}
            oldest = timeutils.utcnow(with_timezone=True) - _LOOK_BACK
            moves = [
                move
                for move in objects.MigrationList.get_by_filters(context, unscheduled)
                if move.created_at > oldest
            ]
        # Deleted ones too: Nova may not have freed their allocations either.
        found = objects.InstanceList.get_by_filters(context, filters, expected_attrs=[])
        return list({i.uuid for i in found} | {move.instance_uuid for move in moves})


def _release(context: Any, cell: Any, uuid: str) -> bool:
    """Remove what an instance should not hold, and say whether there was any.

    Placement is read before Nova, which records an operation before it claims. So a
    new claim is either seen with its operation, or changes the consumer's generation.
    """
    placement = Placement()
    consumer = placement.consumer(uuid)
    if not (held := consumer["allocations"]):
        return False
    leaked = set(held)
    if not cell.is_cell0():
        leaked = cells.read(context, cell, functools.partial(_leaked, uuid, held))
    for provider in list(leaked) if leaked != set(held) else ():
        tree = placement.get(f"/resource_providers?in_tree={provider}")
        leaked |= {one["uuid"] for one in tree["resource_providers"]}
    if not leaked:
        return False
    kept = {provider: held[provider] for provider in held.keys() - leaked}
    placement.rewrite({uuid: consumer | {"allocations": kept}})
    LOG.warning(
        "Removed the allocation that a failed request left. No action is needed.",
        instance_uuid=uuid,
    )
    return True


def _leaked(uuid: str, held: Collection[str], context: Any) -> set[str]:
    """Return the providers in whose trees an instance should hold nothing."""
    try:
        instance = objects.Instance.get_by_uuid(context, uuid, expected_attrs=[])
    except exception.InstanceNotFound:
        return set()
    if instance.task_state and not evacuations.has_failed(context, instance):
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

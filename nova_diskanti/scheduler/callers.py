"""Requests whose caller has given up, and the claims that they leave behind.

RPC does not tell a server that its caller timed out, but Nova's databases do: the
conductor buries a build in cell0, and clears a moving instance's task state.
"""

import datetime
from collections.abc import Sequence
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states
from oslo_log import log as logging
from oslo_utils import timeutils

from nova_diskanti.scheduler import claims, outage
from nova_diskanti.scheduler.demand import Demand

LOG = logging.getLogger(__name__)

#: How far back a new process looks, for what was lost while none ran.
_LOOK_BACK = datetime.timedelta(hours=1)
#: A claim can be written just after its build was buried, and clocks differ.
_OVERLAP = datetime.timedelta(minutes=2)


def abandoned(demands: Sequence[Demand]) -> list[Demand]:
    """Return the demands for whose answer nobody waits any more."""
    context = nova_context.get_admin_context()
    cells = _cells(context, [demand.instances[0] for demand in demands])
    return [
        demand
        for demand in demands
        if (cell := cells.get(demand.instances[0]))
        and not _is_moving(context, cell, demand.instances[0])
    ]


def _cells(context: Any, instances: Sequence[str]) -> dict[str, Any]:
    """Return each instance's cell. A build has none until its answer, or its end."""
    mappings = objects.InstanceMappingList.get_by_instance_uuids(context, instances)
    return {mapping.instance_uuid: mapping.cell_mapping for mapping in mappings}


def _is_moving(context: Any, cell: Any, uuid: str) -> bool:
    if cell.is_cell0():
        return False
    try:
        with nova_context.target_cell(context, cell) as there:
            instance = objects.Instance.get_by_uuid(there, uuid, expected_attrs=[])
    except exception.InstanceNotFound:
        return False
    except Exception:
        # One cell's database must not fail the requests of the others.
        LOG.exception(
            "Cannot tell whether the move is still wanted.", instance_uuid=uuid
        )
        return True
    return instance.task_state is not None and instance.vm_state != vm_states.BUILDING


class Sweeper:
    """Deletes the claims of buried builds, which can never run.

    Their scheduler was killed, or its answer was lost, or it could not reach
    Placement to take them back. Any process can do this for any other.
    """

    def __init__(self) -> None:
        self._since = timeutils.utcnow() - _LOOK_BACK

    def sweep(self, context: Any) -> int:
        """Return how many claims were deleted."""
        started, deleted = timeutils.utcnow(), 0
        try:
            for instance in self._buried(context):
                with outage.placement() as placement:
                    if claims.delete(placement, context, instance):
                        LOG.warning(
                            "Deleted the claim that a failed build left behind.",
                            instance_uuid=instance,
                        )
                        deleted += 1
        except outage.Outage as error:
            LOG.warning("The claims of failed builds are swept later: %s", error)
        else:
            self._since = started - _OVERLAP
        return deleted

    def _buried(self, context: Any) -> list[str]:
        cell0 = objects.CellMapping.get_by_uuid(context, objects.CellMapping.CELL0_UUID)
        with nova_context.target_cell(context, cell0) as there:
            # Deleted ones too: Nova may not have freed their claims either.
            recent = objects.InstanceList.get_by_filters(
                there, {"changes-since": self._since}, expected_attrs=[]
            )
        # A build that reached the conductor twice can be in cell0 and in a real cell.
        cells = _cells(context, [instance.uuid for instance in recent])
        return [uuid for uuid, cell in cells.items() if cell and cell.is_cell0()]

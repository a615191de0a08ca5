"""Requests whose caller has given up.

RPC does not tell a server that its caller timed out, but Nova's databases do: the
conductor maps a failed build to cell0, and clears a moving instance's task state.
"""

from collections.abc import Sequence
from typing import Any

from nova import objects
from nova.compute import vm_states

from nova_diskanti.collector import cells, consumers
from nova_diskanti.collector.scheduling.request import Request


def abandoned(requests: Sequence[Request], wait: float | None) -> list[Request]:
    """Return the requests for whose answer nobody waits any more.

    Those of a cell that cannot be read within ``wait`` seconds count as wanted.
    """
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

"""Evacuations that ended before they reached a host."""

from typing import Any

from nova import objects
from nova.compute import instance_actions, task_states


def has_failed(context: Any, instance: Any) -> bool:
    """Say whether an instance's task state is all that is left of an evacuation.

    When the scheduler does not answer, the conductor records the error in the
    instance's action. It leaves the task state, and the migration ``accepted``.
    """
    if instance.task_state != task_states.REBUILDING:
        return False
    newest = objects.InstanceActionList.get_by_instance_uuid(
        context, instance.uuid, limit=1
    )
    return any(a.action == instance_actions.EVACUATE and a.message for a in newest)

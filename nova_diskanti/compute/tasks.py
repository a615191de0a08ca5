"""Keeping other operations off a server while its disks change drives.

The server gets the task state of a live migration. Nova's API then refuses all but a
delete, and audits and passes leave the server alone. Nova clears that state when
nova-compute starts, unless the server is in ERROR.
"""

import contextlib
import threading
from collections.abc import Collection, Iterator
from typing import Any

import nova.conf
from nova import exception
from nova.compute import task_states

from nova_diskanti.compute.errors import HostError
from nova_diskanti.compute.sweep import reread

CONF = nova.conf.CONF
TASK = task_states.MIGRATING


class Unavailable(HostError):
    """A server is elsewhere, busy, or in a state that does not allow the work."""


class Tasks:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        #: The servers that have the task state from us, or may have.
        self._taken: set[str] = set()

    def take(self, uuid: str, vm_states: Collection[str] | None = None) -> Any:
        """Set the task state of an idle server of this host, and return the server.

        After any error but Unavailable the state may have been set: call release().
        """
        instance = reread(uuid)
        if instance.deleted or instance.host != CONF.host:
            raise Unavailable("The server is deleted, or is on another host.")
        if vm_states is not None and instance.vm_state not in vm_states:
            raise Unavailable(
                f"The server is {instance.vm_state}. Try again when it is "
                f"{' or '.join(vm_states)}."
            )
        with self._lock:
            if instance.task_state or uuid in self._taken:
                raise _busy(instance.task_state or TASK)
            self._taken.add(uuid)
        instance.task_state = TASK
        try:
            instance.save(
                expected_task_state=[None], expected_vm_state=instance.vm_state
            )
        except (exception.InstanceUpdateConflict, exception.InstanceNotFound):
            self._taken.discard(uuid)
            raise _busy("another operation has just begun") from None
        return instance

    def holds(self, uuid: str) -> bool:
        """Say whether the state is still ours. A delete or a reset replaces it."""
        if uuid in self._taken:
            instance = reread(uuid)
            if not instance.deleted and instance.task_state == TASK:
                return True
            self._taken.discard(uuid)
        return False

    def release(self, uuid: str) -> None:
        """Clear the task state if it is still ours. After an error, call it again."""
        if uuid not in self._taken:
            return
        with contextlib.suppress(
            exception.InstanceUpdateConflict, exception.InstanceNotFound
        ):
            instance = reread(uuid)
            if not instance.deleted:
                instance.task_state = None
                instance.save(expected_task_state=[TASK])
        self._taken.discard(uuid)

    @contextlib.contextmanager
    def held(
        self, uuid: str, vm_states: Collection[str] | None = None
    ) -> Iterator[Any]:
        """Yield a server that has the task state within the block."""
        with self.released_on_error(uuid, vm_states) as instance:
            yield instance
        self._give_up(uuid)

    @contextlib.contextmanager
    def released_on_error(
        self, uuid: str, vm_states: Collection[str] | None = None
    ) -> Iterator[Any]:
        """Call take(). The server keeps the state unless the block raises."""
        instance = None
        try:
            instance = self.take(uuid, vm_states)
            yield instance
        except Exception as error:
            if instance or not isinstance(error, Unavailable):
                self._give_up(uuid)
            raise

    def _give_up(self, uuid: str) -> None:
        """Try release() once. If that fails, a reset of the state frees the server."""
        try:
            self.release(uuid)
        finally:
            self._taken.discard(uuid)


def _busy(task: str) -> Unavailable:
    return Unavailable(f"The server is busy ({task}). Try again when that has ended.")

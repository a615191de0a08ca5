"""A move between drives from its request to its end: task state, claim and outcome."""

import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import oslo_messaging as messaging
from nova import context as nova_context
from nova import exception, objects
from oslo_concurrency import lockutils
from oslo_log import log as logging

from nova_diskanti.cloud.drive_moves import ACTION, VM_STATES, State, Status
from nova_diskanti.cloud.placement import Full
from nova_diskanti.compute import (
    background,
    capacity_check,
    drive_claims,
    folder,
    inventory,
    move_plan,
)
from nova_diskanti.compute.drives import Drives
from nova_diskanti.compute.errors import DriveError, HostError, explain
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.move_record import Record, drives_of
from nova_diskanti.compute.move_steps import Steps
from nova_diskanti.compute.space import Need
from nova_diskanti.compute.sweep import reread
from nova_diskanti.compute.tasks import Tasks, Unavailable
from nova_diskanti.compute.trash import Trash
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

_RETRY_SECONDS = 0.1, 10
_STOP_SECONDS = 10
_STOPPED = "nova-compute was stopped during the move. Try again."


class Mover:
    """``host`` is Nova's connection to libvirt."""

    def __init__(
        self,
        host: Any,
        instances: Path,
        drives: Drives,
        trash: Trash,
        require_space: Callable[[Mapping[str, Need]], None],
    ) -> None:
        self._host = host
        self._instances = instances
        self._drives = drives
        self._trash = trash
        self._require_space = require_space
        self._tasks = Tasks()
        self._running: dict[str, tuple[Steps, threading.Thread]] = {}
        self._stopping = threading.Event()

    def start(
        self, context: Any, uuid: str, move_id: str, drives: Mapping[str, str]
    ) -> Status:
        inst_dir = self._folder(uuid)
        with self._locked(uuid):
            if (last := self.status(uuid)) and last.id == move_id:
                return last
            if last and last.state is State.RUNNING:
                raise Unavailable("Another move of the server's disks has not ended.")
            with self._tasks.released_on_error(uuid, VM_STATES) as instance:
                node = self._host.get_node_uuid()
                record = move_plan.plan(
                    context, instance, inst_dir, node, move_id, drives
                )
                for drive_id in drives.values():
                    self._drives.require(drive_id)
                record.save(inst_dir)
                self._spawn(uuid, is_new=True)
        return record.status()

    def status(self, uuid: str) -> Status | None:
        if (record := Record.load(self._folder(uuid))) is None:
            return None
        running = self._running.get(uuid)
        if copy := running and running[0].copy:
            return record.status(copy.copied_bytes, copy.total_bytes)
        return record.status()

    def abort(self, uuid: str, move_id: str) -> None:
        with self._locked(uuid):
            if (last := self.status(uuid)) and last.id == move_id:
                self._abort(uuid, "An administrator aborted the move.")

    def interrupt(self, uuid: str) -> None:
        """Before Nova stops, starts or deletes a guest: leave each disk one file."""
        if self._is_unfinished(self._folder(uuid)):
            self._abort(uuid, "Another operation on the server ended the move.")
            self._steps(uuid).settle()

    def settle_all(self) -> None:
        """At startup, before Nova starts any guest or deletes any folder."""
        for inst_dir in self._unfinished():
            try:
                self._steps(inst_dir.uuid).settle()
            except Exception:
                # The host must start for its other guests.
                LOG.exception(
                    "Cannot end the move of the server's disks, which a stop of "
                    "nova-compute interrupted. The periodic task will try again.",
                    instance_uuid=inst_dir.uuid,
                )

    def end_all(self) -> None:
        """End each move that no thread is working on."""
        for inst_dir in self._unfinished():
            with self._locked(inst_dir.uuid):
                if inst_dir.uuid not in self._running and self._is_unfinished(inst_dir):
                    self._spawn(inst_dir.uuid, is_new=False)

    def stop(self) -> None:
        """Undo the running moves, so that no guest is left paused."""
        self._stopping.set()
        running = list(self._running.values())
        for steps, _ in running:
            steps.abort(_STOPPED)
        for _, thread in running:
            thread.join(_STOP_SECONDS)

    def _spawn(self, uuid: str, is_new: bool) -> None:
        steps = self._steps(uuid)
        thread = threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._run, uuid, steps, is_new),
            name=background.THREAD_NAME,
            daemon=True,
        )
        self._running[uuid] = steps, thread
        thread.start()

    def _run(self, uuid: str, steps: Steps, is_new: bool) -> None:
        shortest, longest = _RETRY_SECONDS
        try:
            reason = self._try(uuid, steps, forward=True) if is_new else _STOPPED
            for tries in itertools.count():
                try:
                    self._end(uuid, steps, reason)
                    return
                except Exception as error:
                    LOG.warning(
                        "Cannot yet end the move of the server's disks, and trying "
                        "again. Check libvirt, Placement and the conductor. Cause: %s",
                        error,
                        exc_info=not tries,
                        instance_uuid=uuid,
                    )
                if self._stopping.wait(min(shortest * 2 ** min(tries, 10), longest)):
                    return
        finally:
            with self._locked(uuid):
                if uuid in self._running and self._running[uuid][0] is steps:
                    del self._running[uuid]

    def _try(self, uuid: str, steps: Steps, forward: bool) -> str:
        """Move the disks to their new or their old drives. Return why that failed."""
        inst_dir = self._folder(uuid)
        try:
            if record := Record.load(inst_dir):
                places = record.targets if forward else record.sources
                self._claim_both(uuid, record)
                self._require_space(record.space_for(inst_dir, places))
                objects.InstanceAction.action_start(
                    nova_context.get_admin_context(), uuid, ACTION, want_result=False
                )
                steps.move(places, lambda: self._confirm(uuid))
        except Exception as error:
            reason = explain(error)
            if not (foreseen := isinstance(error, DiskantiError | OSError)):
                reason = (
                    "A call to libvirt or Nova failed. See the log of nova-compute, "
                    f"then try again. Cause: {error!r}"
                )
            LOG.warning(
                "Cannot move the server's disks. %s",
                reason,
                exc_info=not foreseen,
                instance_uuid=uuid,
            )
            return reason
        return ""

    def _end(self, uuid: str, steps: Steps, reason: str) -> None:
        """Leave the server on its old or its new drives, and only those claimed."""
        inst_dir = self._folder(uuid)
        steps.settle()
        try:
            if not self._tasks.holds(uuid):
                self._tasks.take(uuid)
        except (Unavailable, exception.InstanceNotFound):
            # Its allocations may be a migration's now. The periodic task tries again.
            with steps.locked(), contextlib.suppress(DriveError):
                if (record := Record.load(inst_dir)) and not record.reason:
                    record.reason = reason
                    record.save(inst_dir)
            return
        for forward in (True, False):
            if _is_halfway(inst_dir) and not self._stopping.is_set():
                failure = self._try(uuid, steps, forward)
                reason = reason or failure
                steps.settle()
        if _is_halfway(inst_dir) and self._stopping.is_set():
            return
        if record := Record.load(inst_dir):
            try:
                self._claim(uuid, record, drives_of(inst_dir))
            except (DriveError, Full) as error:
                LOG.error(
                    "Cannot correct the server's drive allocations. Run nova-diskanti "
                    "audit --heal. Cause: %s",
                    error,
                    instance_uuid=uuid,
                )
        self._tasks.release(uuid)
        with steps.locked():
            if record := Record.load(inst_dir):
                _conclude(inst_dir, record, reason)

    def _claim_both(self, uuid: str, record: Record) -> None:
        try:
            held = self._claim(uuid, record, record.sources, record.targets)
        except Full as error:
            raise DriveError(
                f"Placement refused the claim for the new drive. Cause: {error}"
            ) from error
        node = self._host.get_node_uuid()
        new = [inventory.provider_uuid(node, one) for one in record.drives.values()]
        capacity_check.require_capacity(reread(uuid), {p: held[p] for p in new})

    def _claim(self, uuid: str, record: Record, *places: dict[str, str]) -> Any:
        node = self._host.get_node_uuid()
        needs = [
            (inventory.provider_uuid(node, d), n) for d, n in record.needs(*places)
        ]
        return drive_claims.rewrite(uuid, node, needs)

    def _confirm(self, uuid: str) -> None:
        # If the message bus is down, no other operation can arrive either.
        with contextlib.suppress(messaging.MessagingTimeout):
            if not self._tasks.holds(uuid):
                raise HostError("The server was deleted, or its state was reset.")

    def _abort(self, uuid: str, why: str) -> None:
        if running := self._running.get(uuid):
            running[0].abort(why)

    def _unfinished(self) -> list[Folder]:
        in_use = (f for f in folder.folders(self._instances) if f.path.name == f.uuid)
        return list(filter(self._is_unfinished, in_use))

    def _is_unfinished(self, inst_dir: Folder) -> bool:
        record = Record.load(inst_dir)
        return record is not None and record.state is State.RUNNING

    def _steps(self, uuid: str) -> Steps:
        return Steps(self._host, self._drives, self._trash, self._folder(uuid))

    def _folder(self, uuid: str) -> Folder:
        return Folder(self._instances, uuid)

    def _locked(self, uuid: str) -> Any:
        return lockutils.lock(f"diskanti-move-request-{uuid}")


def _is_halfway(inst_dir: Folder) -> bool:
    """Say whether some disks have moved and others have not."""
    if (record := Record.load(inst_dir)) is None:
        return False
    now, sources, targets = drives_of(inst_dir), record.sources, record.targets
    expected = all(now.get(disk) in (sources[disk], targets[disk]) for disk in sources)
    return expected and now not in (sources, targets)


def _conclude(inst_dir: Folder, record: Record, reason: str) -> None:
    arrived = drives_of(inst_dir) == record.targets
    record.state = State.DONE if arrived and not record.damage else State.FAILED
    record.reason = record.damage or record.reason or reason
    if _is_halfway(inst_dir):
        record.reason += " Only some of the disks have moved; run nova-diskanti audit."
    record.save(inst_dir)
    outcome = record.reason if record.state is State.FAILED else "It is done."
    LOG.info(
        "Drive move %s has ended. %s", record.id, outcome, instance_uuid=inst_dir.uuid
    )

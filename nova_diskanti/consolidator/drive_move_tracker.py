"""One move of a server's disks to other drives of its host, followed to its end.

The host finishes or undoes such a move whether or not anyone follows it, and keeps its
status. So it needs no journal entry.
"""

import contextlib
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Self

from nova.compute import task_states
from oslo_utils import units

from nova_diskanti.cloud import drive_moves
from nova_diskanti.cloud.drive_moves import State, Status
from nova_diskanti.cloud.host_calls import NoAnswer, Refused
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.consolidator.migration_tracker import Outcome, Result

#: Calls in a row without an answer, after which the move is left to its host.
_MAX_SILENT_CALLS = 10


class DriveMoveTracker:
    """``drives`` has the ID of each new drive, by that of the old one."""

    def __init__(
        self,
        node: Node,
        server: str,
        drives: Mapping[str, str],
        say: Callable[[str], None],
    ) -> None:
        self._node, self._say = node, say
        self.server, self.drives = server, drives
        self._id = str(uuid.uuid4())
        self._began = False
        self._silent = self._tenths = 0
        #: Why the host would not start the move, if it would not.
        self.refusal: str | None = None
        #: What the host has to copy, for a move that another process has started.
        self.gb = 0

    @classmethod
    def of_running(
        cls, node: Node, server: Server, say: Callable[[str], None]
    ) -> Self | None:
        """Return a tracker for a move that another process has started, if it has."""
        # A migration has the same task state, but takes the allocation off the node.
        here = server.uuid in node.tree.allocations
        busy = server.task_state == task_states.MIGRATING
        if not (busy and here and node.up and node.tree.capacity.dedicated):
            return None
        try:
            status = drive_moves.status(node.context, node.host, server.uuid)
        except (NoAnswer, Refused) as error:
            say(f"Cannot tell what keeps server {server.uuid} busy: {error}")
            return None
        if status is None or status.state is not State.RUNNING:
            return None
        tracker = cls(node, server.uuid, status.drives, say)
        tracker._id, tracker._began = status.id, True
        tracker.gb = math.ceil(status.total_bytes / units.Gi)
        return tracker

    def start(self) -> Self:
        with contextlib.suppress(NoAnswer):
            self._ask()
        return self

    def poll(self) -> Outcome | None:
        """Return how the move ended, or None while it runs."""
        try:
            status = None if self.refusal else self._ask()
        except Refused as error:
            return Outcome(Result.UNFINISHED, str(error))
        except NoAnswer as error:
            self._silent += 1
            if self._silent == 1:
                self._say(f"Asking again about server {self.server}: {error}")
            if self._silent < _MAX_SILENT_CALLS:
                return None
            then = "the host finishes or undoes the move itself; then drain again"
            return Outcome(Result.UNFINISHED, f"{error}; {then}")
        self._silent = 0
        if self.refusal:
            return Outcome(Result.SKIPPED, self.refusal)
        if status is None or status.id != self._id:
            return Outcome(Result.SKIPPED, "the server was deleted or has moved again")
        if status.state is State.RUNNING:
            self._report(status)
            return None
        made = status.state is State.DONE
        return Outcome(Result.MADE if made else Result.FAILED, status.reason)

    def _ask(self) -> Status | None:
        """A start whose answer was lost is sent again: its ID makes that safe."""
        context, host = self._node.context, self._node.host
        if self._began:
            return drive_moves.status(context, host, self.server)
        try:
            status = drive_moves.start(
                context, host, self.server, self._id, self.drives
            )
        except Refused as error:
            self.refusal = str(error)
            return None
        self._began = True
        return status

    def _report(self, status: Status) -> None:
        tenths = 10 * status.copied_bytes // max(1, status.total_bytes)
        if self._tenths < tenths < 10:
            self._tenths = tenths
            self._say(f"Copied {10 * tenths}% for server {self.server}")

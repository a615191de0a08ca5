"""One migration of ours, followed to its end, whichever process started it."""

import enum
import time
from dataclasses import dataclass
from typing import NoReturn, Self

from oslo_log import log as logging

from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.down_cells import CellDown
from nova_diskanti.cloud.migration_journal import JournalEntry
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator.compute import Compute

LOG = logging.getLogger(__name__)

_HOST = "OS-EXT-SRV-ATTR:host"
_TASK = "OS-EXT-STS:task_state"
_SUCCEEDED = frozenset({"completed", "confirmed", "done"})
_ENDED = _SUCCEEDED | {"cancelled", "error", "failed", "reverted"}

#: Nova ends a migration in several writes. A state is final once unchanged for this
#: many polls, and Nova is given longer still to remove an allocation.
_SETTLE_POLLS = 3
_CLAIM_POLLS = 24
_SHORTEST_POLL = 0.25
#: Seconds for which an unfinished record may be unchanged while its server has no task.
_ORPHANED = 1800


class Result(enum.StrEnum):
    MADE = "made"
    SKIPPED = "skipped"
    FAILED = "failed"
    #: Its end was not seen, so its journal entry is kept for a later pass.
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Outcome:
    """``allocations`` are those of a server that has moved."""

    result: Result
    note: str = ""
    allocations: Json | None = None


class MigrationTracker:
    """Polls a migration, with no time limit while its server has a task state."""

    def __init__(
        self,
        compute: Compute,
        placement: Placement,
        entry: JournalEntry,
        interval: float,
    ) -> None:
        self._compute, self._placement = compute, placement
        self.entry = entry
        self._interval = max(interval, _SHORTEST_POLL)
        #: The server and Nova's record of the migration, as last seen.
        self.server: Json = {}
        self.migration: Json = {}
        self._refusal = ""
        self._state: object = None
        self._since = time.monotonic()

    def start(self, host: str) -> Self:
        self._placement.create_trait(self.entry.trait)
        try:
            self._compute.migrate(self.entry.server, host, self.entry.cold)
        except ApiError as error:
            # Perhaps only the reply was lost. Polling shows whether it began.
            self._refusal = str(error)
        return self

    @property
    def source(self) -> str:
        return str(self.migration.get("source_compute") or self.server.get(_HOST, ""))

    def poll(self) -> Outcome | None:
        """Return how the migration ended, or None until it is over and cleaned up."""
        try:
            return self._poll()
        except ApiError:
            self._state = None  # The state may have changed unseen, so start over.
            raise

    def _poll(self) -> Outcome | None:
        listed = self._compute.migrations(self.entry.server)
        server = self._compute.server(self.entry.server)
        if server and not listed and (self.migration or self.entry.after):
            self._raise_cell_down()
        migration = self.entry.find(listed)
        self.migration = migration or self.migration
        self.server = server or self.server
        state = (
            migration and migration["status"],
            server and (server["status"], server[_TASK], server[_HOST]),
        )
        if state != self._state:
            self._state, self._since = state, time.monotonic()
        return self._outcome(server, migration)

    def _raise_cell_down(self) -> NoReturn:
        raise CellDown(f"the cell of server {self.entry.server} lists no migrations")

    def _outcome(self, server: Json | None, migration: Json | None) -> Outcome | None:
        if server is None:
            deleted = Outcome(Result.SKIPPED, "the server was deleted")
            return deleted if self._source_is_free() else None
        if server[_TASK]:
            return None
        settled = self._unchanged_for(_SETTLE_POLLS)
        if migration is None:
            if not settled:
                return None
            if self._refusal:
                return Outcome(Result.FAILED, self._refusal)
            return Outcome(Result.SKIPPED, "Nova never began the migration")
        if migration["status"] in _SUCCEEDED:
            if not self._source_is_free():
                return None
            return Outcome(Result.MADE, "", self._placement.claims(server["id"]))
        if migration["status"] == "finished" and server["status"] == "VERIFY_RESIZE":
            return self._confirm(server)
        # A service that dies can leave the record of a server in ERROR unfinished.
        if migration["status"] in _ENDED or server["status"] == "ERROR":
            return self._fail(server, migration) if settled else None
        if time.monotonic() - self._since > _ORPHANED:
            return self._fail(server, migration)
        return None

    def _unchanged_for(self, polls: int) -> bool:
        return time.monotonic() - self._since >= polls * self._interval

    def _confirm(self, server: Json) -> Outcome | None:
        try:
            self._compute.confirm(server["id"])
        except ApiError as error:
            if self._unchanged_for(_CLAIM_POLLS):
                note = f"moved, but not confirmed: {error}; confirm the resize by hand"
                return Outcome(Result.FAILED, note)
            LOG.warning(
                "Could not confirm the migration of server %s; retrying: %s",
                server["id"],
                error,
            )
        return None

    def _source_is_free(self) -> bool:
        """Say whether the source's allocation is gone. Remove it if Nova does not."""
        if not self.migration or not self._placement.claims(self.migration["uuid"]):
            return True
        if self._unchanged_for(_CLAIM_POLLS):
            self._placement.release(self.migration["uuid"])
        return False

    def _fail(self, server: Json, migration: Json) -> Outcome | None:
        """Repair what Nova left, if the guest is known to still run on its source."""
        uuid = server["id"]
        notes = [f"Nova's migration {migration['uuid']} is '{migration['status']}'"]
        claimed = bool(self._placement.claims(migration["uuid"]))
        if claimed and not self._unchanged_for(_CLAIM_POLLS):
            return None
        in_error = server["status"] == "ERROR"
        if not (claimed or in_error):
            return Outcome(Result.FAILED, notes[0])
        if (
            not self.entry.cold
            and migration["status"] in _ENDED
            and server[_HOST] == migration["source_compute"]
            and (self._compute.migrations(uuid) or self._raise_cell_down())[-1]["id"]
            == migration["id"]
            and self._compute.is_running(uuid)
        ):
            if claimed:
                self._placement.give_back(migration["uuid"], uuid)
                notes.append("its allocation on the target was removed")
            if in_error:
                self._compute.reset_to_active(uuid)
                notes.append(
                    "the guest is still running, so the server was reset to active"
                )
        else:
            notes.append(
                f"the server is {server['status']} on {server[_HOST]}; find where its "
                "guest runs, repair its state by hand, then run `nova-diskanti audit`"
            )
        return Outcome(Result.FAILED, "; ".join(notes))

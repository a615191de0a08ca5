"""One migration of ours, followed to its end, whichever process started it."""

import enum
import time
from dataclasses import dataclass
from typing import NoReturn, Self

from oslo_log import log as logging

from nova_diskanti.cloud import drives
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

#: Nova ends a migration in several writes. Only a state that has stood for this
#: many polls is taken as final, and a claim that is left is given longer still.
_SETTLE_POLLS = 3
_CLAIM_POLLS = 24
_SHORTEST_POLL = 0.25
#: Seconds for which an unfinished record may stand while its server has no task.
_ORPHANED = 1800


class Result(enum.StrEnum):
    MADE = "made"
    SKIPPED = "skipped"
    FAILED = "failed"
    #: Its end was not seen, so its intent is kept for a later pass.
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Outcome:
    """``gb_by_drive`` has the drive allocations of a server that has moved."""

    result: Result
    note: str = ""
    gb_by_drive: dict[str, int] | None = None


class MigrationTracker:
    """While the server has a task there is no time limit: it is not over."""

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
        self._placement.note(self.entry)
        try:
            self._compute.migrate(self.entry.server, host, self.entry.cold)
        except ApiError as error:
            # Perhaps only the reply was lost. The records will tell.
            self._refusal = str(error)
        return self

    @property
    def source(self) -> str:
        return str(self.migration.get("source_compute") or self.server.get(_HOST, ""))

    def poll(self) -> Outcome | None:
        """Return how the migration ended, once it has and all is tidied up."""
        try:
            return self._poll()
        except ApiError:
            self._state = None  # Time without an answer is not time that it stood.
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
        if migration is None:
            if not self._unchanged_for(_SETTLE_POLLS):
                return None
            if self._refusal:
                return Outcome(Result.FAILED, self._refusal)
            return Outcome(Result.SKIPPED, "Nova never began the migration")
        if migration["status"] in _SUCCEEDED:
            if not self._source_is_free():
                return None
            gb_by_drive = drives.legs(self._placement.claims(server["id"]))
            return Outcome(Result.MADE, gb_by_drive=gb_by_drive)
        if migration["status"] == "finished" and server["status"] == "VERIFY_RESIZE":
            return self._confirm(server)
        # A service that dies can leave the record of a server in ERROR unfinished.
        if migration["status"] in _ENDED or server["status"] == "ERROR":
            return (
                self._fail(server, migration)
                if self._unchanged_for(_SETTLE_POLLS)
                else None
            )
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
                return Outcome(Result.FAILED, f"moved, but not confirmed: {error}")
            LOG.warning("Could not confirm the move of %s: %s", server["id"], error)
        return None

    def _source_is_free(self) -> bool:
        """Wait for Nova to drop the claim on the source, and drop it if Nova won't."""
        if not self.migration or not self._placement.claims(self.migration["uuid"]):
            return True
        if self._unchanged_for(_CLAIM_POLLS):
            self._placement.release(self.migration["uuid"])
        return False

    def _fail(self, server: Json, migration: Json) -> Outcome | None:
        """Put right what Nova left, if the guest provably runs on at its source."""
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
                notes.append("its claim on the target was dropped")
            if in_error:
                self._compute.reset_to_active(uuid)
                notes.append("the guest runs on, so the server was reset to active")
        else:
            notes.append(f"the server is {server['status']} on {server[_HOST]}")
            notes.append("it needs an operator")
        return Outcome(Result.FAILED, "; ".join(notes))

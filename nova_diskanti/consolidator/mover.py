"""Making the moves of a plan, a few at a time, for as long as the plan is valid."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Collection

import nova.conf

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.down_cells import CellDown
from nova_diskanti.cloud.migration_journal import JournalEntry
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator import planned_moves
from nova_diskanti.consolidator.backoff import Backoff
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.drive_move_tracker import DriveMoveTracker
from nova_diskanti.consolidator.migration_queue import MigrationQueue
from nova_diskanti.consolidator.migration_tracker import (
    MigrationTracker,
    Outcome,
    Result,
)
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.consolidator.record import Record, RecordedMove
from nova_diskanti.model import Consolidation, Move

CONF = nova.conf.CONF

#: Failed polls in a row after which a migration is left to the next pass.
_MAX_FAILED_POLLS = 120
#: The same where only its cell is down, and the pass goes on in the others.
_CELL_DOWN_POLLS = 12


class Mover:
    """The moves of one pass. ``halt`` gives a reason to start no more, or None."""

    def __init__(
        self,
        compute: Compute,
        placement: Placement,
        reader: Reader,
        backoff: Backoff,
        record: Record,
        say: Callable[[str], None],
        halt: Callable[[], str | None],
    ) -> None:
        self._compute, self._placement, self._reader = compute, placement, reader
        self._record, self._say, self._halt = record, say, halt
        self._backoff = backoff
        self._options = CONF.diskanti_consolidator
        self._failed_polls: Counter[JournalEntry] = Counter()
        self._seen: set[str] = set()
        #: The moves that this pass has asked for.
        self.started = 0
        #: Instances that this pass is not to try again, and why.
        self.pinned: dict[str, str] = {}
        #: Instances whose host would not move their disks to other drives, and why.
        self.drive_refusals: dict[str, str] = {}

    def recover(self) -> None:
        """Wait for the migrations of an interrupted pass to end, and record them."""
        trackers = [self._tracker(entry) for entry in self._placement.journal()]
        for tracker in trackers:
            self._say(f"Resuming the move of server {tracker.entry.server}")
        while trackers:
            for tracker in list(trackers):
                if outcome := self._poll(tracker, cell_down_polls=1):
                    trackers.remove(tracker)
                    recorded = RecordedMove(
                        tracker.entry.server,
                        tracker.server.get("name", ""),
                        tracker.migration.get("source_compute") or "-",
                        tracker.migration.get("dest_compute") or "-",
                        planned_moves.disk_gb(outcome.allocations or {}),
                    )
                    self._record_recovered(recorded, outcome)
            if trackers:
                time.sleep(self._options.poll_interval)

    def recover_drive_moves(self, cloud: Reading, host: str) -> bool:
        """Wait for the drive moves that run on a host. Say whether there were any."""
        node = cloud.nodes[host]
        here = (one for one in cloud.servers.values() if one.node == node.uuid)
        found = (DriveMoveTracker.of_running(node, one, self._say) for one in here)
        trackers = [tracker for tracker in found if tracker]
        for tracker in trackers:
            recorded = planned_moves.drive_move(
                cloud, tracker.server, host, tracker.drives, tracker.gb
            )
            self._say(f"Waiting for {recorded}")
            while not (outcome := tracker.poll()):
                time.sleep(self._options.poll_interval)
            self._record_recovered(recorded, outcome)
        return bool(trackers)

    def mark_emptying(self, sources: Collection[str]) -> None:
        """Put the emptying trait on these nodes, and remove it from all others."""
        marked = self._placement.having(drives.EMPTYING_TRAIT)
        for node in dict.fromkeys([*marked, *sources]):
            self._placement.set_trait(node, drives.EMPTYING_TRAIT, node in sources)

    def halted(self) -> bool:
        record = self._record
        if not record.ended and len(record.failed) >= self._options.max_failures:
            record.ended = f"{len(record.failed)} of its moves failed"
        record.ended = record.ended or self._halt()
        return bool(record.ended)

    def carry_out(self, cloud: Reading, plan: Consolidation) -> bool:
        """Return, with no move running, whether every move was made."""
        if not self.halted():
            sources = (move.source for move in plan.moves if move.source != move.target)
            self.mark_emptying({cloud.nodes[source].uuid for source in sources})
        self._seen.update(cloud.servers)
        planned = planned_moves.of_plan(cloud, plan)
        queue = MigrationQueue(cloud.problem, plan.moves)
        in_use = {instance.host for instance in cloud.problem.instances}
        trackers: dict[Move, MigrationTracker | DriveMoveTracker] = {}
        most, per_host = self._options.max_concurrent, self._options.max_per_host
        valid = True
        while True:
            while valid and (move := queue.ready(most, per_host)):
                if self.halted():
                    break
                recorded, before, ids = planned[move]
                target = cloud.nodes[move.target]
                entry = (
                    self._reader.objection(move, cold=True, before=before)
                    if ids
                    else self._journal_entry(cloud, move, move.target in in_use)
                )
                if isinstance(entry, str):
                    queue.drop(move)
                    self._record_outcome(recorded, Outcome(Result.SKIPPED, entry))
                    if move.instance in self.pinned and not ids:
                        self._backoff.refused(move.instance, target.host)
                    valid = False
                elif not self.halted():  # The checks can take minutes.
                    self._say(f"Moving {recorded}")
                    trackers[move] = (
                        self._tracker(entry).start(target.host)
                        if entry
                        else DriveMoveTracker(
                            target, move.instance, ids, self._say
                        ).start()
                    )
                    queue.running.append(move)
                    self.started += 1
            if not trackers:
                break
            time.sleep(self._options.poll_interval)
            for move, tracker in list(trackers.items()):
                if outcome := self._poll(tracker, _CELL_DOWN_POLLS):
                    del trackers[move]
                    self._record_outcome(planned[move].recorded, outcome)
                    valid &= self._finish(cloud, queue, move, outcome)
        if why := self._record.ended:
            left = (planned[move].recorded for move in queue.left)
            self._record.skipped += [dataclasses.replace(one, note=why) for one in left]
        return valid and not queue.left

    def _journal_entry(
        self, cloud: Reading, move: Move, to_used: bool
    ) -> JournalEntry | str:
        """Return a move's journal entry, or why it is no longer possible or useful."""
        if why := self._reader.objection(move, cold=self._options.cold_migration):
            return why
        source, target = cloud.nodes[move.source], cloud.nodes[move.target]
        if newcomers := self._compute.servers_on(source.host) - self._seen:
            self._seen |= newcomers
            return f"{move.source} has a new server"
        if to_used and self._placement.is_unclaimed(target.uuid):
            return f"{move.target} has become empty"
        uuid, target_drives = move.instance, target.tree.drives
        planned = [target_drives[k].uuid for k in move.disks] if target_drives else []
        after = max((m["id"] for m in self._compute.migrations(uuid)), default=0)
        try:
            # After the list, which is empty and gives no error if the cell is down.
            server = self._compute.server(uuid) or {}
        except CellDown as error:
            return str(error)
        cold = self._options.cold_migration and server.get("status") == "SHUTOFF"
        return JournalEntry.of(uuid, after, cold, target.host, planned)

    def _tracker(self, entry: JournalEntry) -> MigrationTracker:
        interval = self._options.poll_interval
        return MigrationTracker(self._compute, self._placement, entry, interval)

    def _poll(
        self, tracker: MigrationTracker | DriveMoveTracker, cell_down_polls: int
    ) -> Outcome | None:
        """Return the outcome, if any yet. After an API error, the next poll retries."""
        if isinstance(tracker, DriveMoveTracker):
            outcome = tracker.poll()
            if tracker.refusal:
                self.drive_refusals[tracker.server] = tracker.refusal
            return outcome
        entry = tracker.entry
        try:
            outcome = tracker.poll()
            if outcome:
                self._close(tracker, outcome)
        except ApiError as error:
            self._failed_polls[entry] += 1
            failures = self._failed_polls[entry]
            if isinstance(error, CellDown) and failures >= cell_down_polls:
                return Outcome(Result.UNFINISHED, str(error))
            if failures == 1:
                self._say(
                    f"Cannot read the migration of server {entry.server}; "
                    f"retrying: {error}"
                )
            if failures >= _MAX_FAILED_POLLS:
                raise
            return None
        del self._failed_polls[entry]
        return outcome

    def _close(self, tracker: MigrationTracker, outcome: Outcome) -> None:
        """Update the backoff before the journal, so that a kill loses no failure."""
        if outcome.result is Result.MADE:
            self._backoff.succeeded(tracker.entry, tracker.source)
        elif outcome.result is Result.FAILED:
            self._backoff.failed(tracker.entry, tracker.source)
        self._placement.delete_trait(tracker.entry.trait)

    def _record_recovered(self, recorded: RecordedMove, outcome: Outcome) -> None:
        if outcome.result is Result.UNFINISHED:
            self._record_outcome(recorded, outcome)
            return
        note = ": ".join(filter(None, (outcome.result, outcome.note)))
        recorded = dataclasses.replace(recorded, note=note)
        self._record.recovered.append(recorded)
        self._say(f"Recovered {recorded}")
        # A drive move that was undone, as by a restart of its host, is tried again.
        if outcome.result is Result.FAILED and not recorded.drives:
            self.pinned[recorded.instance] = "its migration failed"

    def _record_outcome(self, recorded: RecordedMove, outcome: Outcome) -> None:
        record, kind = self._record, "drive move" if recorded.drives else "migration"
        recorded = dataclasses.replace(recorded, note=outcome.note)
        if outcome.result is Result.MADE:
            record.made.append(recorded)
            record.copied_gb += recorded.gb
        elif outcome.result is Result.FAILED:
            record.failed.append(recorded)
            self.pinned[recorded.instance] = f"its {kind} failed"
        elif outcome.result is Result.UNFINISHED:
            record.unfinished.append(recorded)
            self.pinned[recorded.instance] = f"its last {kind} may still be running"
        else:
            if any(earlier.instance == recorded.instance for earlier in record.skipped):
                self.pinned[recorded.instance] = outcome.note
            record.skipped.append(recorded)
        self._say(f"{outcome.result.capitalize()}: {recorded}")

    @staticmethod
    def _finish(
        cloud: Reading, queue: MigrationQueue, move: Move, outcome: Outcome
    ) -> bool:
        """Say whether the rest of the plan fits, given where the disks really went."""
        disks = None
        if outcome.allocations is not None:
            disks = planned_moves.drives_taken(cloud, move, outcome.allocations)
        elif outcome.result is Result.MADE:
            disks = move.disks  # A drive move takes the planned drives or none.
        if disks is None:
            queue.drop(move)
            return False
        return queue.finish(move, disks)

"""Making the moves of a plan, a few at a time, for as long as the plan is valid."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Collection

import nova.conf
import os_resource_classes as orc

from nova_diskanti.cloud import allocations, drives
from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.disks import InvalidLayout
from nova_diskanti.cloud.down_cells import CellDown
from nova_diskanti.cloud.migration_journal import JournalEntry
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator.backoff import Backoff
from nova_diskanti.consolidator.compute import Compute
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


def recorded_moves(cloud: Reading, plan: Consolidation) -> dict[Move, RecordedMove]:
    problem = cloud.problem
    gb = {i.name: sum(problem.flavors[i.flavor].disks_gb) for i in problem.instances}
    recorded = {}
    for move in plan.moves:
        uuid, name = move.instance, cloud.servers[move.instance].name
        recorded[move] = RecordedMove(uuid, name, move.source, move.target, gb[uuid])
    return recorded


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
        #: The migrations that this pass has asked for.
        self.started = 0
        #: Instances that this pass is not to try again, and why.
        self.pinned: dict[str, str] = {}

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
                        _disk_gb(outcome.allocations or {}),
                        ": ".join(filter(None, (outcome.result, outcome.note))),
                    )
                    if outcome.result is Result.UNFINISHED:
                        self._record_outcome(recorded, outcome)
                        continue
                    self._record.recovered.append(recorded)
                    self._say(f"Recovered {recorded}")
                    if outcome.result is Result.FAILED:
                        self.pinned[recorded.instance] = "its migration failed"
            if trackers:
                time.sleep(self._options.poll_interval)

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
        """Return, with no migration running, whether every move was made."""
        if not self.halted():
            self.mark_emptying({cloud.nodes[move.source].uuid for move in plan.moves})
        self._seen.update(cloud.servers)
        listed = recorded_moves(cloud, plan)
        queue = MigrationQueue(cloud.problem, plan.moves)
        in_use = {instance.host for instance in cloud.problem.instances}
        trackers: dict[Move, MigrationTracker] = {}
        most, per_host = self._options.max_concurrent, self._options.max_per_host
        valid = True
        while True:
            while valid and (move := queue.ready(most, per_host)):
                if self.halted():
                    break
                target = cloud.nodes[move.target].host
                entry = self._journal_entry(cloud, move, move.target in in_use)
                if isinstance(entry, str):
                    queue.drop(move)
                    self._record_outcome(listed[move], Outcome(Result.SKIPPED, entry))
                    if move.instance in self.pinned:
                        self._backoff.refused(move.instance, target)
                    valid = False
                elif not self.halted():  # The checks can take minutes.
                    self._say(f"Moving {listed[move]}")
                    trackers[move] = self._tracker(entry).start(target)
                    queue.running.append(move)
                    self.started += 1
            if not trackers:
                break
            time.sleep(self._options.poll_interval)
            for move, tracker in list(trackers.items()):
                if outcome := self._poll(tracker, _CELL_DOWN_POLLS):
                    del trackers[move]
                    self._record_outcome(listed[move], outcome)
                    valid &= self._finish(cloud, queue, move, outcome)
        if why := self._record.ended:
            self._record.skipped += [
                dataclasses.replace(listed[move], note=why) for move in queue.left
            ]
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

    def _poll(self, tracker: MigrationTracker, cell_down_polls: int) -> Outcome | None:
        """Return the outcome, if any yet. After an API error, the next poll retries."""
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

    def _record_outcome(self, recorded: RecordedMove, outcome: Outcome) -> None:
        record = self._record
        recorded = dataclasses.replace(recorded, note=outcome.note)
        if outcome.result is Result.MADE:
            record.made.append(recorded)
            record.copied_gb += recorded.gb
        elif outcome.result is Result.FAILED:
            record.failed.append(recorded)
            self.pinned[recorded.instance] = "its migration failed"
        elif outcome.result is Result.UNFINISHED:
            record.unfinished.append(recorded)
            self.pinned[recorded.instance] = "its last migration may still be running"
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
            disks = _drives_taken(cloud, move, outcome.allocations)
        if disks is None:
            queue.drop(move)
            return False
        return queue.finish(move, disks)


def _drives_taken(cloud: Reading, move: Move, held: Json) -> tuple[int, ...] | None:
    """Return the drive of each disk, or None if the plan knew other drives or disks."""
    tree, gb_by_drive = cloud.nodes[move.target].tree, drives.gb_by_drive(held)
    if not gb_by_drive:
        return move.disks  # The host reports no drives.
    index = {drive.uuid: k for k, drive in enumerate(tree.drives)}
    layout = cloud.servers[move.instance].disks
    try:
        where = layout.assign(gb_by_drive, drives.dedicated(held), tree.classes)
        return tuple(index[where[bundle.disks[0]]] for bundle in layout.bundles)
    except (InvalidLayout, KeyError):
        return None


def _disk_gb(held: Json) -> int:
    """Return the size of a server's disks, which a dedicated drive's GB are not."""
    if drives.dedicated(held):
        return allocations.totals({"allocations": held})[orc.DISK_GB]
    return sum(drives.gb_by_drive(held).values())

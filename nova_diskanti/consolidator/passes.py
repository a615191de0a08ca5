"""One pass: finish what the last one left, plan, move, and plan again if need be."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path

import nova.conf
from oslo_log import log as logging

from nova_diskanti import conf
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator import drive_drain, hosts, lock, planned_moves, planning
from nova_diskanti.consolidator.backoff import Backoff
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.mover import Mover
from nova_diskanti.consolidator.planning import Goal
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.consolidator.record import Record, now
from nova_diskanti.model import Consolidation, Ledger

__all__ = ["Goal", "maintain", "preview", "run_pass"]

CONF = nova.conf.CONF
conf.register_opts(CONF)
LOG = logging.getLogger(__name__)

#: Plans in a row without a move made, after which a pass gives up.
_FRUITLESS_PLANS = 10
_LOCK_LOST = (
    "the lock was lost, so nothing more is moved, disabled or enabled; check the "
    "back end of coordination_url"
)


def run_pass(
    compute: Compute,
    goal: Goal,
    say: Callable[[str], None] = LOG.info,
    halt: Callable[[], str | None] = lambda: None,
    on_plan: Callable[[Reading, Consolidation], None] = lambda cloud, plan: None,
) -> Record:
    """Run a pass and save its record. Raises Busy if another one is acting.

    ``halt`` is asked before each move. Once it gives a reason, none is started.
    """
    record = Record(goal.apply)
    with _locked(goal.apply) as held:
        try:
            _Pass(compute, goal, record, say, halt, held).run(on_plan)
        except BaseException as error:
            record.ended = str(error) or type(error).__name__
            raise
        finally:
            _save(record)
    return record


def preview(goal: Goal) -> tuple[Reading, Consolidation]:
    """Return the cloud and a plan for it. This needs no credentials or lock."""
    cloud = planning.read(Reader(), goal)
    # A drain tries every server, whatever has failed before.
    problems = [cloud.problem]
    if not goal.drain:
        problems = Backoff(Placement()).problems(cloud, drain=False)
    limits = planning.limits_of(cloud, goal)
    return cloud, planning.first_plan(cloud, problems, goal, limits)[0]


def maintain(compute: Compute) -> Record:
    """Between passes, finish interrupted migrations and enable needed hosts."""
    goal, record = Goal(apply=True), Record(applied=True)
    with _locked(True) as held:
        _Pass(compute, goal, record, LOG.info, lambda: None, held).maintain()
    if record.recovered or record.emptied or record.enabled or record.ended:
        _save(record)
    return record


class _Pass:
    def __init__(
        self,
        compute: Compute,
        goal: Goal,
        record: Record,
        say: Callable[[str], None],
        halt: Callable[[], str | None],
        held: Callable[[], bool],
    ) -> None:
        self._compute, self._goal, self._record, self._say = compute, goal, record, say
        self._held = held
        self._placement, self._reader = Placement(), Reader()
        self._backoff = Backoff(self._placement)
        self._mover = Mover(
            compute,
            self._placement,
            self._reader,
            self._backoff,
            record,
            say,
            lambda: halt() if self._has_lock() else _LOCK_LOST,
        )
        #: Whether the latest plan left out nothing that this pass may still try.
        self._final = True

    def maintain(self) -> None:
        self._backoff.delete_expired()
        self._mover.recover()
        marked = self._placement.having(drives.EMPTYING_TRAIT)
        if marked or any(map(hosts.is_ours, self._compute.services().values())):
            cloud = self._read()
            sources = {n for n, node in cloud.nodes.items() if node.uuid in marked}
            self._update_hosts(cloud, sources)
        self._unmark()

    def run(self, on_plan: Callable[[Reading, Consolidation], None]) -> None:
        goal, record = self._goal, self._record
        if goal.apply:
            self.maintain()
        cloud = self._read()
        drained = planning.drained_drive(cloud, goal)
        if (
            goal.apply
            and goal.drain
            and self._mover.recover_drive_moves(cloud, goal.drain[0])
        ):
            cloud = self._read()
        first = cloud
        plan = self._next_plan(cloud)
        record.cost_before, record.cost_planned = plan.cost_before, plan.cost
        record.planned = [
            m.recorded for m in planned_moves.of_plan(cloud, plan).values()
        ]
        on_plan(cloud, plan)
        if not goal.apply:
            record.cost_after, record.emptied = plan.cost_before, list(plan.emptied)
            return

        if drained:
            self._placement.set_trait(drained[1].uuid, drives.DRAINING_TRAIT, True)
            if not plan.moves:
                cloud = self._read()  # A disk may have come before the trait did.
        cloud = self._execute(cloud, plan)
        if drained:
            known = {stay.instance for stay in record.stays}
            record.stays += drive_drain.left(cloud, *drained, known)
        record.backoff = self._backoff.waits(cloud)
        if cloud.unread_cells == first.unread_cells:
            record.cost_after = Ledger(cloud.problem).cost
        sources = {move.source for move in record.planned + record.made}
        self._update_hosts(cloud, sources)
        self._unmark()

    def _read(self) -> Reading:
        cloud, record = planning.read(self._reader, self._goal), self._record
        for cell in cloud.unread_cells:
            if cell not in record.unread_cells:
                record.unread_cells.append(cell)
                self._say(
                    f"Leaving out cell {cell}, which cannot be read; check its database"
                )
        return cloud

    def _has_lock(self) -> bool:
        if self._held():
            return True
        if self._record.ended != _LOCK_LOST:
            self._record.ended = _LOCK_LOST
            self._say(f"Ending early: {_LOCK_LOST}")
        return False

    def _unmark(self) -> None:
        """Remove the emptying traits, unless another pass may now hold the lock."""
        if self._has_lock():
            self._mover.mark_emptying(())

    def _execute(self, cloud: Reading, plan: Consolidation) -> Reading:
        """Move until a plan is complete, and return the cloud as it is then."""
        record, fruitless = self._record, 0
        while plan.moves:
            made = len(record.made)
            complete = self._mover.carry_out(cloud, plan)
            cloud = self._read()
            if (complete and self._final) or self._mover.halted():
                break
            fruitless = 0 if len(record.made) > made else fruitless + 1
            if fruitless == _FRUITLESS_PLANS:
                record.ended = (
                    "the cloud keeps changing, so no plan stays valid; try again later"
                )
                break
            self._say("Planning again")
            plan = self._next_plan(cloud)
        return cloud

    def _next_plan(self, cloud: Reading) -> Consolidation:
        """Plan with what is left of the budget, and without what would not move."""
        goal, record, pinned = self._goal, self._record, self._mover.pinned
        refusals = {**cloud.drive_refusals, **self._mover.drive_refusals}
        cloud = dataclasses.replace(cloud, drive_refusals=refusals)
        limits = planning.limits_of(cloud, goal)
        if limits.max_moves is not None:
            left = max(0, limits.max_moves - self._mover.started)
            limits = dataclasses.replace(limits, max_moves=left)
        if limits.max_gb is not None:
            left = max(0, limits.max_gb - record.copied_gb)
            limits = dataclasses.replace(limits, max_gb=left)
        instances = tuple(
            dataclasses.replace(i, movable=False, why=pinned[i.name])
            if i.name in pinned
            else i
            for i in cloud.problem.instances
        )
        problem = dataclasses.replace(cloud.problem, instances=instances)
        cloud = dataclasses.replace(cloud, problem=problem)
        problems = self._backoff.problems(cloud, drain=bool(goal.drain))
        plan, self._final = planning.first_plan(cloud, problems, goal, limits)
        record.plans += 1
        record.stays, record.backoff = list(plan.stays), self._backoff.waits(cloud)
        return plan

    def _update_hosts(self, cloud: Reading, sources: set[str]) -> None:
        """Report those of ``sources`` that are empty, and disable or enable hosts."""
        record, ledger = self._record, Ledger(cloud.problem)
        empty = {n for n in sources & cloud.nodes.keys() if not ledger.in_use(n)}
        record.emptied = sorted(empty.union(record.emptied))
        # A host drained for maintenance must not be one that we would enable again.
        if self._goal.drain:
            return
        limits = planning.limits_of(cloud, self._goal)
        switch = hosts.Hosts(
            self._compute, self._placement, cloud, limits, self._has_lock
        )
        record.enabled.extend(switch.enable())
        if CONF.diskanti_consolidator.disable_emptied_hosts:
            record.disabled.extend(switch.disable(empty))


def _locked(needed: bool) -> contextlib.AbstractContextManager[Callable[[], bool]]:
    """Return a context that yields a check of whether the lock is still held."""
    if not needed:
        return contextlib.nullcontext(lambda: True)
    return lock.exclusive(CONF.diskanti_consolidator.coordination_url)


def _save(record: Record) -> None:
    options = CONF.diskanti_consolidator
    record.finished = now()
    try:
        record.save(Path(options.record_dir), options.records_kept)
    except OSError as error:
        LOG.error(
            "The pass's record could not be saved, and follows here. Check "
            "[diskanti_consolidator] record_dir: %s\n%s",
            error,
            record.text(),
        )

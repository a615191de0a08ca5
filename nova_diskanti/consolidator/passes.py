"""One pass: finish what the last one left, plan, move, and plan again if need be."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nova.conf
from oslo_log import log as logging

from nova_diskanti import conf, engine
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator import hosts, lock
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.mover import Mover, entries
from nova_diskanti.consolidator.record import Record, now
from nova_diskanti.consolidator.survey import Snapshot, Surveyor
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.model import Consolidation, Ledger, Limits

CONF = nova.conf.CONF
conf.register_opts(CONF)
LOG = logging.getLogger(__name__)

_LIMITS = ("max_moves", "max_gb", "min_gain", "headroom", "spare_hosts")
#: Plans in a row without a move made, after which a pass gives up.
_FRUITLESS_PLANS = 10


@dataclass(frozen=True)
class Goal:
    """What a pass is for. Its limits, scope, seconds and solver override options.

    ``drain`` is a host, and a drive's ID or provider if only that is to be emptied.
    A drain takes no limit from the options, which are there to curb routine passes.
    """

    apply: bool = False
    limits: Mapping[str, Any] = field(default_factory=dict)
    scope: str | None = None
    drain: tuple[str, str | None] | None = None
    seconds: float | None = None
    solver: str | None = None
    seed: int = 0


def run_pass(
    compute: Compute,
    goal: Goal,
    say: Callable[[str], None] = LOG.info,
    halt: Callable[[], str | None] = lambda: None,
    on_plan: Callable[[Snapshot, Consolidation], None] = lambda cloud, plan: None,
) -> Record:
    """Run a pass and save its record. Raises Busy if another one is acting.

    ``halt`` is asked before each move. Once it gives a reason, none is started.
    """
    record = Record(goal.apply)
    with _locked(halt, goal.apply) as halt, _saved(record):
        _Pass(compute, goal, record, say, halt).run(on_plan)
    return record


def preview(goal: Goal) -> tuple[Snapshot, Consolidation]:
    """Return the cloud and a plan for it. This needs no credentials or lock."""
    cloud = _read(Surveyor(), goal)
    return cloud, _plan(cloud, goal, _limits(cloud, goal))


def tend(compute: Compute) -> Record:
    """Do what cannot wait for a pass: recover, and enable hosts that are needed."""
    record = Record(applied=True)
    with _locked(lambda: None, True) as halt:
        _Pass(compute, Goal(apply=True), record, LOG.info, halt).tend()
    if record.recovered or record.emptied or record.enabled:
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
    ) -> None:
        self._compute, self._goal, self._record, self._say = compute, goal, record, say
        self._placement, self._surveyor = Placement(), Surveyor()
        self._mover = Mover(compute, self._placement, self._surveyor, record, say, halt)

    def tend(self) -> None:
        self._mover.recover()
        marked = self._placement.having(drives.EMPTYING_TRAIT)
        if marked or any(map(hosts.is_ours, self._compute.services().values())):
            cloud = _read(self._surveyor, self._goal)
            self._settle(cloud, {n for n, v in cloud.nodes.items() if v.uuid in marked})
        self._mover.unmark()

    def run(self, on_plan: Callable[[Snapshot, Consolidation], None]) -> None:
        goal, record = self._goal, self._record
        if goal.apply:
            self.tend()
        cloud = _read(self._surveyor, goal)
        plan = self._next_plan(cloud)
        record.cost_before, record.cost_planned = plan.cost_before, plan.cost
        record.planned = list(entries(cloud, plan).values())
        on_plan(cloud, plan)
        if not goal.apply:
            record.cost_after, record.emptied = plan.cost_before, list(plan.emptied)
            return

        if goal.drain and (drive := _drive(cloud, *goal.drain)) is not None:
            provider = cloud.nodes[goal.drain[0]].drives[drive].uuid
            self._placement.set_trait(provider, drives.DRAINING_TRAIT, True)
        cloud = self._follow(cloud, plan)
        record.cost_after = Ledger(cloud.problem).cost
        self._settle(cloud, {entry.source for entry in record.planned + record.made})
        self._mover.unmark()

    def _follow(self, cloud: Snapshot, plan: Consolidation) -> Snapshot:
        """Move until a plan is complete, and return the cloud as it is then."""
        record, fruitless = self._record, 0
        while plan.moves:
            made = len(record.made)
            complete = self._mover.carry_out(cloud, plan)
            cloud = _read(self._surveyor, self._goal)
            if complete or self._mover.halted():
                break
            fruitless = 0 if len(record.made) > made else fruitless + 1
            if fruitless == _FRUITLESS_PLANS:
                record.ended = "the cloud keeps changing"
                break
            self._say("Planning again")
            plan = self._next_plan(cloud)
        return cloud

    def _next_plan(self, cloud: Snapshot) -> Consolidation:
        """Plan with what is left of the budget, and without what would not move."""
        record, pinned = self._record, self._mover.pinned
        limits = _limits(cloud, self._goal)
        if limits.max_moves is not None:
            left = max(0, limits.max_moves - len(record.made) - len(record.failed))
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
        plan = _plan(dataclasses.replace(cloud, problem=problem), self._goal, limits)
        record.plans += 1
        record.stays = list(plan.stays)
        return plan

    def _settle(self, cloud: Snapshot, sources: set[str]) -> None:
        """Report those of ``sources`` that are empty, and switch hosts off or on."""
        record, ledger = self._record, Ledger(cloud.problem)
        empty = {n for n in sources & cloud.nodes.keys() if not ledger.in_use(n)}
        record.emptied = sorted(empty.union(record.emptied))
        # A host drained for maintenance must not be one that we would enable again.
        if self._goal.drain:
            return
        limits = _limits(cloud, self._goal)
        switch = hosts.Hosts(self._compute, self._placement, cloud, limits)
        record.enabled.extend(switch.enable())
        if CONF.diskanti_consolidator.disable_emptied_hosts:
            record.disabled.extend(switch.disable(empty))


def _read(surveyor: Surveyor, goal: Goal) -> Snapshot:
    options = CONF.diskanti_consolidator
    return surveyor.read(
        cold=options.cold_migration,
        cooldown=0 if goal.drain else options.cooldown,
        scope=goal.scope or (None if goal.drain else options.scope),
    )


def _limits(cloud: Snapshot, goal: Goal) -> Limits:
    given = {} if goal.drain else {n: CONF.diskanti_consolidator[n] for n in _LIMITS}
    return Limits(**{**given, **goal.limits, "scope": cloud.scope})


def _plan(cloud: Snapshot, goal: Goal, limits: Limits) -> Consolidation:
    seconds = goal.seconds
    stop = engine.Stop(
        CONF.diskanti_consolidator.plan_seconds if seconds is None else seconds
    )
    problem, solver = cloud.problem, goal.solver or CONF.diskanti.solver
    if goal.drain is None:
        return engine.consolidate(problem, stop, limits, solver=solver, seed=goal.seed)
    host, drive = goal.drain[0], _drive(cloud, *goal.drain)
    return engine.drain(
        problem, host, stop, drive, limits, solver=solver, seed=goal.seed
    )


def _drive(cloud: Snapshot, host: str, wanted: str | None) -> int | None:
    """Return the index of the drive with that ID or provider, if one is named."""
    if host not in cloud.nodes:
        raise DiskantiError(f"unknown host {host!r}{suggestion(host, cloud.nodes)}")
    if wanted is None:
        return None
    known = cloud.nodes[host].drives
    for index, drive in enumerate(known):
        if wanted in (drive.id, drive.uuid):
            return index
    ids = ", ".join(drive.id for drive in known) or "none"
    raise DiskantiError(f"host {host!r} has no drive {wanted!r}; it has {ids}")


@contextlib.contextmanager
def _locked(
    halt: Callable[[], str | None], needed: bool
) -> Iterator[Callable[[], str | None]]:
    """Yield ``halt``, with the loss of the lock as one more reason."""
    if not needed:
        yield halt
        return
    with lock.exclusive(CONF.diskanti_consolidator.coordination_url) as held:
        yield lambda: halt() or (None if held() else "the lock was lost")


@contextlib.contextmanager
def _saved(record: Record) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        record.ended = str(error) or type(error).__name__
        raise
    finally:
        _save(record)


def _save(record: Record) -> None:
    options = CONF.diskanti_consolidator
    record.finished = now()
    try:
        record.save(Path(options.record_dir), options.records_kept)
    except OSError as error:
        LOG.error("The record could not be saved: %s\n%s", error, record.text())

"""The life of one batch: survey, plan, claim, and again for what lost a race."""

import random
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import nova.conf
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.engine import History
from nova_diskanti.scheduler import callers, outage, overdraft, planner
from nova_diskanti.scheduler.arrivals import Arrivals
from nova_diskanti.scheduler.claims import Claims, Picks, Verdict
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Draft, Ground, Pick
from nova_diskanti.scheduler.fates import Fate, Refusal
from nova_diskanti.scheduler.losses import Losses
from nova_diskanti.scheduler.memory import BuildFailures, GroupMembers
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.rivals import Rivals
from nova_diskanti.scheduler.selections import Selections
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.survey import Survey
from nova_diskanti.scheduler.worker import Worker

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.5


@dataclass
class Standing:
    """What outlives a batch."""

    host_manager: Any
    worker: Worker
    metrics: Metrics
    members: GroupMembers = field(default_factory=GroupMembers)
    failures: BuildFailures = field(default_factory=BuildFailures)
    arrivals: Arrivals = field(default_factory=Arrivals)


class Grant(NamedTuple):
    """A demand's selections, and the claims to release if they are not handed on."""

    selections: list[list[Any]]
    claims: Claims


class Batch:
    """Every demand ends with a grant, or with an error and nothing claimed."""

    def __init__(self, standing: Standing, expiry: Mapping[Demand, float]) -> None:
        """``expiry`` has the demands in order, and when each one's caller gives up."""
        self._standing = standing
        self._expiry = expiry
        # A message can be delivered twice. Both copies get the first one's answer.
        self._demands: dict[tuple[str, ...], Demand] = {}
        for demand in expiry:
            self._demands.setdefault(demand.instances, demand)
        self._results: dict[Demand, Grant | Exception] = {}
        self._claims = Claims()
        lookahead = CONF.diskanti.lookahead
        self._history = standing.arrivals.history if lookahead else History()
        self._solving = Solving(standing.worker, self._history)
        self._claimed: list[Pick] = []
        self._losses = Losses()
        self._down_since: float | None = None
        self._conflicts = 0
        self._cost = 0.0
        self._opened: set[str] = set()

    def run(self) -> list[Grant | Exception]:
        started = time.monotonic()
        try:
            while self._still_wanted():
                try:
                    with outage.placement() as placement:
                        self._attempt(placement)
                except outage.Outage as error:
                    self._wait_out(error)
        except Exception as error:
            LOG.exception("Scheduling a batch failed.")
            self._results.update(dict.fromkeys(self._waiting(), error))
        for demand, result in self._results.items():
            if isinstance(result, Exception):
                self._claims.release(demand)
        self._report(time.monotonic() - started)
        return [self._results[self._demands[d.instances]] for d in self._expiry]

    def _waiting(self) -> list[Demand]:
        return [d for d in self._demands.values() if d not in self._results]

    def _still_wanted(self) -> bool:
        """Drop the demands whose callers have gone, and say whether any is left."""
        if waiting := self._waiting():
            late = [d for d in waiting if time.monotonic() > self._expiry[d]]
            for demand in {*late, *callers.abandoned(waiting)}:
                self._refuse(demand, Fate.ABANDONED, "its caller no longer waits")
                if demand.is_move:
                    # The conductor has put back the claim that the instance had.
                    self._claims.disown(demand)
        return bool(self._waiting())

    def _wait_out(self, error: outage.Outage) -> None:
        if self._down_since is None:
            LOG.warning("Placement is not answering, so the batch waits: %s", error)
            self._down_since = time.monotonic()
        if time.monotonic() - self._down_since < CONF.diskanti.placement_wait:
            time.sleep(_PAUSE_SECONDS)
            return
        for demand in self._waiting():
            self._refuse(demand, Fate.PLACEMENT_DOWN, f"Placement is down ({error})")

    def _attempt(self, placement: Any) -> None:
        self._claims.undo(placement, self._waiting())
        candidates = outage.Candidates(placement)
        ground = self._ground(placement, candidates)
        for demand in self._waiting():
            if error := ground.survey.errors.get(demand.kind):
                self._results[demand] = error
            elif self._losses.is_hopeless(demand):
                self._refuse(demand, Fate.CLAIM_FAILED, "every attempt to claim failed")
        demands = self._waiting()

        outcome = planner.plan(ground, demands, self._solving.solve)
        draft = outcome.draft
        picks = {d: draft.picks[d] for d in demands if d not in outcome.refused}
        # Built before claiming, so that nothing is left to fail afterwards.
        selections = Selections(draft)
        answers = {demand: selections.of(demand) for demand in picks}

        won = self._claim(placement, picks)
        yielding = overdraft.overdrawn(placement, candidates.summaries, won)
        for demand in yielding:
            LOG.warning(
                "Giving way, as Placement has granted the same room twice.",
                instance_uuid=demand.instances[0],
            )
        yielding |= self._breaking_groups(placement, ground, won)
        for demand in (demand for demand in won if demand not in yielding):
            self._results[demand] = Grant(answers[demand], self._claims)
            for pick in won[demand]:
                self._record(draft, pick)
        if yielding:
            self._claims.undo(placement, yielding)
            # The rival may have given way too. One of us must come back first.
            time.sleep(random.uniform(0, _PAUSE_SECONDS))

        if not picks.keys() <= self._results.keys():
            # Refusals are not final either: they made room for those that lost.
            self._conflicts += 1
            return
        for demand, why in outcome.refused.items():
            self._refuse(demand, Fate.NO_HOST, why)

    def _claim(self, placement: Any, picks: Picks) -> Picks:
        """Return the picks that Placement granted."""
        won = {}
        for demand, verdict in self._claims.claim(placement, picks).items():
            if verdict is Verdict.WON:
                won[demand] = picks[demand]
            elif verdict is Verdict.REFUSED:
                self._losses.refused(demand, picks[demand])
            elif verdict is Verdict.FAILED:
                self._losses.failed(demand)
            elif verdict is Verdict.TAKEN:
                self._refuse(demand, Fate.DUPLICATE, "it already has a claim")
        return won

    def _breaking_groups(
        self, placement: Any, ground: Ground, won: Picks
    ) -> set[Demand]:
        rivals = Rivals(placement, ground.survey.states, won)
        breaking = {demand: found for demand in won if (found := rivals.of(demand))}
        for demand, found in breaking.items():
            LOG.info(
                "Giving way to %s of the same server group.",
                ", ".join(rival.instance for rival in found),
                instance_uuid=demand.instances[0],
            )
        # Rivals that were known already explain nothing, and may never go away.
        members = self._standing.members
        news = {
            rival
            for demand, found in breaking.items()
            for rival in found
            if members.note(demand, *rival)
        }
        for demand, found in breaking.items():
            if news.isdisjoint(found):
                self._losses.failed(demand)
        return set(breaking)

    def _ground(self, placement: Any, candidates: outage.Candidates) -> Ground:
        standing, demands = self._standing, self._waiting()
        survey = Survey(demands, standing.host_manager, candidates)
        self._losses.judge(survey)
        return Ground(
            survey,
            standing.members.locate(demands, survey.states, placement),
            standing.failures.recent(survey.states.values()),
            tuple(self._claimed),
            self._losses.barred(),
            {r for flavor in self._history.flavors.values() for r in flavor.resources},
        )

    def _record(self, draft: Draft, pick: Pick) -> None:
        self._claimed.append(pick)
        if pick.demand.group is not None:
            self._standing.members.note(pick.demand, pick.instance, pick.node)
        if CONF.diskanti.lookahead and not pick.demand.is_move:
            self._history.note(draft.survey.flavors[pick.demand.kind])
        cost, per_vcpu = draft.survey.costs(pick.node)
        self._cost += per_vcpu * allocations.totals(pick.allocation)["VCPU"]
        if not (draft.survey.providers.in_use(pick.node) or pick.node in self._opened):
            self._opened.add(pick.node)
            self._cost += cost

    def _refuse(self, demand: Demand, fate: Fate, why: str) -> None:
        level = logging.INFO if fate is Fate.NO_HOST else logging.WARNING
        LOG.log(level, "No valid host: %s.", why, instance_uuid=demand.instances[0])
        advice = ""
        if fate is Fate.NO_HOST and demand.layout.needs_drives:
            sizes = ", ".join(map(str, demand.layout.sizes))
            advice = f"Each instance needs separate drives for {sizes} GB."
        self._results[demand] = Refusal(fate, advice)

    def _report(self, seconds: float) -> None:
        metrics, solving = self._standing.metrics, self._solving
        size = sum(map(len, self._demands))
        metrics.batch_size.observe(size)
        metrics.batch_seconds.observe(seconds)
        metrics.conflicts.inc(self._conflicts)
        metrics.fallbacks.inc(solving.fell_back)
        if solving.count:
            metrics.solve_seconds.observe(solving.seconds)
            metrics.gap.observe(solving.gap)
        LOG.info(
            "Batch: requests=%(requests)d size=%(size)d placed=%(placed)d "
            "new_hosts=%(new_hosts)d cost=%(cost).10g gap=%(gap).2f%% "
            "time=%(time).3fs solve_time=%(solve_time).3fs solves=%(solves)d "
            "conflicts=%(conflicts)d driver=%(driver)s",
            {
                "requests": len(self._demands),
                "size": size,
                "placed": len(self._claimed),
                "new_hosts": len(self._opened),
                "cost": self._cost,
                "gap": 100 * solving.gap,
                "time": seconds,
                "solve_time": solving.seconds,
                "solves": solving.count,
                "conflicts": self._conflicts,
                "driver": solving.driver,
            },
        )

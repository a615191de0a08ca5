"""The life of one batch: survey, plan, claim, and again for what lost a race.

Demands for which a lookup is slow or fails leave the batch for one of their own. That
runs beside the later batches, as another scheduler's would.
"""

import dataclasses
import functools
import random
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import nova.conf
from oslo_log import log as logging

from nova_diskanti.engine import History
from nova_diskanti.scheduler import (
    abandoned_requests,
    capacity_recheck,
    claims,
    lookups,
    outage,
    planner,
)
from nova_diskanti.scheduler.arrivals import Arrivals
from nova_diskanti.scheduler.batch_summary import Summary
from nova_diskanti.scheduler.batch_weights import BatchWeights
from nova_diskanti.scheduler.candidates import Candidates
from nova_diskanti.scheduler.claim_retries import Losses
from nova_diskanti.scheduler.claims import Claim, Picks, Verdict
from nova_diskanti.scheduler.group_recheck import Rivals
from nova_diskanti.scheduler.memory import BuildFailures, GroupMembers, Members
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.outcomes import REASONS, Fate, Refusal
from nova_diskanti.scheduler.request import Demand
from nova_diskanti.scheduler.selections import Selections
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.survey import Survey
from nova_diskanti.scheduler.tentative_plan import Draft, Ground, Pick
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
    """A demand's selections, and the claim to release if they are not handed on."""

    selections: list[list[Any]]
    claim: Claim


class Separated:
    """A batch of demands that left another. The first of their callers runs it."""

    def __init__(self, batch: "Batch") -> None:
        self._batch = batch
        self._lock = threading.Lock()
        self._ran = False

    def wait(self, demand: Demand) -> Grant:
        with self._lock:
            if not self._ran:
                self._ran = True
                self._batch.run()
        result = self._batch.result(demand)
        if isinstance(result, BaseException):
            raise result
        return result if isinstance(result, Grant) else result.wait(demand)


Result = Grant | Separated | BaseException


class Batch:
    """Every demand ends with a grant, in another batch, or with nothing claimed."""

    def __init__(
        self,
        standing: Standing,
        expiry: Mapping[Demand, float],
        parent: "Batch | None" = None,
    ) -> None:
        """``expiry`` has the demands in order, and when each one's caller gives up.

        A batch that has left its ``parent`` waits for lookups as long as Nova would.
        """
        self._standing = standing
        self._expiry = expiry
        # A message can be delivered twice. Both copies get the first one's answer.
        self._demands: dict[tuple[str, ...], Demand] = {}
        for demand in expiry:
            self._demands.setdefault(demand.instances, demand)
        self._results: dict[Demand, Result] = {}
        self._claims: dict[Demand, Claim] = {
            demand: parent._claims[demand] if parent else Claim(demand)
            for demand in self._demands.values()
        }
        self._wait: float | None = None if parent else CONF.diskanti.lookup_wait
        self._candidates: Candidates = (
            parent._candidates.without_time_limit()
            if parent
            else Candidates(self._wait)
        )
        lookahead = CONF.diskanti.lookahead
        self._history = standing.arrivals.history if lookahead else History()
        self._solving = Solving(standing.worker, self._history)
        self._claimed: list[Pick] = []
        self._losses = Losses()
        self._down_since: float | None = None
        self._summary = Summary(standing.metrics, self._solving)

    def run(self) -> list[Result]:
        started = time.monotonic()
        while self._waiting():
            try:
                self._drop_abandoned(self._waiting())
                if self._waiting():
                    with outage.placement() as placement:
                        self._attempt(placement)
            except Exception as error:
                self._contain(error)
        for demand, result in self._results.items():
            if isinstance(result, BaseException):
                self._claims[demand].release()
        if ended := [
            d for d, r in self._results.items() if not isinstance(r, Separated)
        ]:
            self._summary.report(ended, time.monotonic() - started)
        return [self.result(demand) for demand in self._expiry]

    def result(self, demand: Demand) -> Result:
        return self._results[self._demands[demand.instances]]

    def _waiting(self) -> list[Demand]:
        return [d for d in self._demands.values() if d not in self._results]

    def _drop_abandoned(self, demands: Sequence[Demand]) -> None:
        late = [d for d in demands if time.monotonic() > self._expiry[d]]
        for demand in {*late, *abandoned_requests.abandoned(demands, self._wait)}:
            self._refuse(demand, Fate.ABANDONED, "its caller no longer waits")

    def _contain(self, error: Exception) -> None:
        """Narrow an error down to its demand: first by kind, then one by one."""
        waiting, is_outage = self._waiting(), isinstance(error, outage.Outage)
        if not is_outage:
            LOG.error("Scheduling a batch failed.", exc_info=error)
        groups = [
            (f"the batch failed: {error!r}", demands)
            for demands in _grouped({d: d.kind for d in waiting}).values()
        ]
        if is_outage and not self._is_placement_up():
            self._wait_out(error)
        elif len(groups) > 1 or (is_outage and self._wait is not None):
            for why, demands in groups:
                self._separate(demands, why)
        elif len(waiting) > 1 and (
            # Demands of one kind share their queries. Only their claims are their own.
            not is_outage or any(self._claims[demand].pending for demand in waiting)
        ):
            for demand in waiting:
                self._separate([demand], groups[0][0])
        elif is_outage:
            self._wait_out(error)
        else:
            self._results.update(dict.fromkeys(waiting, error))

    def _is_placement_up(self) -> bool:
        asking = lookups.one(outage.is_up, self._wait)
        return asking.done() and not asking.exception() and asking.result()

    def _separate(self, demands: Sequence[Demand], why: str) -> None:
        instances = ", ".join(demand.instances[0] for demand in demands)
        LOG.warning("The requests for %s leave their batch, as %s.", instances, why)
        # What is remembered between batches is not safe to share between threads.
        standing = dataclasses.replace(
            self._standing, members=GroupMembers(), arrivals=Arrivals()
        )
        batch = Batch(standing, {d: self._expiry[d] for d in demands}, self)
        self._results.update(dict.fromkeys(demands, Separated(batch)))

    def _separate_by_cause(self, causes: Mapping[Demand, str]) -> None:
        for why, demands in _grouped(causes).items():
            self._separate(demands, why)

    def _wait_out(self, error: Exception) -> None:
        if outage.lacks_credentials(error):
            LOG.error("Cannot call Placement: set [placement] auth_type in nova.conf.")
        else:
            if self._down_since is None:
                LOG.warning("Placement is not answering, so the batch waits: %s", error)
                self._down_since = time.monotonic()
            if time.monotonic() - self._down_since < CONF.diskanti.placement_wait:
                time.sleep(_PAUSE_SECONDS)
                return
        for demand in self._waiting():
            self._refuse(demand, Fate.PLACEMENT_DOWN, f"Placement is down ({error})")

    def _attempt(self, placement: Any) -> None:
        for demand in self._waiting():
            self._claims[demand].undo(placement)
        if unanswered := self._candidates.ask(placement, self._waiting()):
            if not lookups.one(outage.is_up, self._wait).done():
                return  # All of Placement is slow. The batch waits for it as one.
            self._separate_by_cause(unanswered)
        for demand in filter(self._has_candidates, self._waiting()):
            demand.on_candidates()
        ground = self._ground(placement)
        if not (demands := self._waiting()):
            return

        outcome = planner.plan(ground, demands, self._solving.solve)
        draft = outcome.draft
        picks = {d: draft.picks[d] for d in demands if d not in outcome.refused}
        # Built before claiming, so that nothing is left to fail afterwards.
        selections = Selections(draft)
        answers = {demand: selections.of(demand) for demand in picks}

        won = self._claim(placement, picks, ground.survey)
        yielding = capacity_recheck.overdrawn(placement, ground.survey.summaries, won)
        for demand in yielding:
            LOG.warning(
                "Giving way, as Placement has granted the same room twice.",
                instance_uuid=demand.instances[0],
            )
        yielding |= self._breaking_groups(placement, ground, won)
        # A conductor that has timed out meanwhile will not take a move's claim back.
        self._drop_abandoned([d for d in won if d.is_move and d not in self._results])
        for demand in self._waiting():
            if demand not in won or demand in yielding:
                continue
            self._results[demand] = Grant(answers[demand], self._claims[demand])
            for pick in won[demand]:
                self._record(draft, pick)
        if yielding:
            for demand in yielding:
                self._claims[demand].undo(placement)
            # The rival may have given way too. One of us must come back first.
            time.sleep(random.uniform(0, _PAUSE_SECONDS))

        if not all(isinstance(self._results.get(d), Grant) for d in picks):
            # Refusals are not final either: they made room for those that lost.
            self._summary.conflicts += not picks.keys() <= self._results.keys()
            return
        self._settle(placement, draft, outcome.refused)

    def _has_candidates(self, demand: Demand) -> bool:
        return any(self._candidates.listed(demand))

    def _settle(
        self, placement: Any, draft: Draft, refused: Mapping[Demand, str]
    ) -> None:
        """Refuse the demands for which asking again can bring no other host."""
        # Where Placement cuts its answer short, others replace the candidates that
        # the batch has used up.
        placed = any(picks for d, picks in draft.picks.items() if d not in refused)
        used_up = {
            kind
            for kind, demand in {demand.kind: demand for demand in refused}.items()
            if placed
            and not all(map(draft.providers.fits, self._candidates.listed(demand)))
        }
        final = [demand for demand in refused if demand.kind not in used_up]
        again = self._candidates.widen(placement, final)
        silent = {}
        for demand in (demand for demand in final if demand not in again):
            if self._wait is not None and demand.kind in draft.survey.partial:
                silent[demand] = draft.survey.partial[demand.kind]
            else:
                self._refuse(demand, Fate.NO_HOST, refused[demand])
        self._separate_by_cause(silent)

    def _claim(self, placement: Any, picks: Picks, survey: Survey) -> Picks:
        """Return the picks that Placement granted."""
        won = {}
        roots = {p: one["root_provider_uuid"] for p, one in survey.summaries.items()}
        verdicts = claims.write(placement, self._claims, picks, roots)
        for demand, verdict in verdicts.items():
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
        calls = {d: functools.partial(rivals.of, d) for d in won if d.policy}
        breaking, slow = {}, {}
        # One at a time, as the members of a group share what is read.
        for demand, looking in lookups.run(calls, self._wait, at_once=1).items():
            if not looking.done():
                slow[demand] = f"server group {demand.group_key} is slow to read"
            elif found := looking.result():
                breaking[demand] = found
        self._separate_by_cause(slow)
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

    def _ground(self, placement: Any) -> Ground:
        """Read what the demands need, and leave waiting those that can be planned."""
        standing, answers = self._standing, self._candidates.answers
        survey = Survey(self._waiting(), standing.host_manager, answers, self._wait)
        self._losses.judge(survey)
        failures = standing.failures.recent(survey.states.values())
        weighers = standing.host_manager.weighers
        weights = BatchWeights(survey, self._waiting(), weighers, failures, self._wait)
        self._separate_by_cause(
            {d: survey.late[d.kind] for d in self._waiting() if d.kind in survey.late}
        )
        for demand in self._waiting():
            if error := survey.errors.get(demand.kind):
                self._results[demand] = error
            elif self._losses.is_hopeless(demand):
                self._refuse(demand, Fate.CLAIM_FAILED, "every attempt to claim failed")
        members = self._locate(placement, survey)
        return Ground(
            survey,
            members,
            weights,
            tuple(self._claimed),
            self._losses.barred(),
            {r for flavor in self._history.flavors.values() for r in flavor.resources},
        )

    def _locate(self, placement: Any, survey: Survey) -> Members:
        if not (grouped := [d for d in self._waiting() if d.group is not None]):
            return {}
        locate = self._standing.members.locate
        locating = lookups.one(
            lambda: locate(grouped, survey.states, placement), self._wait
        )
        if locating.done():
            return locating.result()
        self._separate_by_cause(
            {d: f"server group {d.group_key} may be slow to read" for d in grouped}
        )
        return {}

    def _record(self, draft: Draft, pick: Pick) -> None:
        self._claimed.append(pick)
        if pick.demand.group is not None:
            self._standing.members.note(pick.demand, pick.instance, pick.node)
        if CONF.diskanti.lookahead and not pick.demand.is_move:
            self._history.note(draft.survey.flavors[pick.demand.kind])
        self._summary.add(draft.survey, pick)

    def _refuse(self, demand: Demand, fate: Fate, why: str) -> None:
        level = logging.INFO if fate is Fate.NO_HOST else logging.WARNING
        LOG.log(level, "No valid host: %s.", why, instance_uuid=demand.instances[0])
        reason = REASONS[fate]
        if fate is Fate.NO_HOST and demand.layout.needs_drives:
            sizes = ", ".join(map(str, demand.layout.sizes))
            reason += f" Each instance needs separate drives for {sizes} GB."
        elif fate is Fate.NO_HOST and not self._has_candidates(demand):
            reason = ""  # As in Nova.
        self._results[demand] = Refusal(fate, reason)


def _grouped(keys: Mapping[Demand, str]) -> dict[str, list[Demand]]:
    groups = defaultdict(list)
    for demand, key in keys.items():
        groups[key].append(demand)
    return groups

"""The life of one batch: survey, plan, claim, and again for what lost a race."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import nova.conf
from nova import exception
from nova.scheduler.client import report
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.engine import History
from nova_diskanti.scheduler import planner
from nova_diskanti.scheduler.arrivals import Arrivals
from nova_diskanti.scheduler.claims import Claims, Orphans
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Draft, Ground, Pick
from nova_diskanti.scheduler.memory import BuildFailures, GroupMembers
from nova_diskanti.scheduler.selections import Selections
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.survey import Survey
from nova_diskanti.scheduler.worker import Worker

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


@dataclass
class Standing:
    """What outlives a batch."""

    host_manager: Any
    worker: Worker
    members: GroupMembers = field(default_factory=GroupMembers)
    failures: BuildFailures = field(default_factory=BuildFailures)
    orphans: Orphans = field(default_factory=Orphans)
    arrivals: Arrivals = field(default_factory=Arrivals)


class Grant(NamedTuple):
    """A demand's selections, and the claims to release if they are not handed on."""

    selections: list[list[Any]]
    claims: Claims


class Batch:
    """Every demand ends with a grant, or with an error and nothing claimed."""

    def __init__(self, standing: Standing, demands: Sequence[Demand]) -> None:
        self._standing = standing
        self._demands = demands
        self._results: dict[Demand, Grant | Exception] = {}
        self._claims = Claims(standing.orphans)
        lookahead = CONF.diskanti.lookahead
        self._history = standing.arrivals.history if lookahead else History()
        self._solving = Solving(standing.worker, self._history)
        self._claimed: list[Pick] = []
        self._losses: dict[Demand, Counter[str]] = defaultdict(Counter)
        self._conflicts = 0
        self._cost = 0.0
        self._opened: set[str] = set()

    def run(self) -> list[Grant | Exception]:
        started = time.monotonic()
        try:
            for attempt in range(CONF.diskanti.claim_attempts):
                if waiting := self._waiting():
                    self._attempt(waiting, singly=attempt > 0)
            for demand in self._waiting():
                self._refuse(demand, "every attempt to claim its resources failed")
        except Exception as error:
            LOG.exception("Scheduling a batch failed.")
            self._results.update(dict.fromkeys(self._waiting(), error))
        for demand, result in self._results.items():
            if isinstance(result, Exception):
                self._claims.release(demand)
        self._log(time.monotonic() - started)
        return [self._results[demand] for demand in self._demands]

    def _waiting(self) -> list[Demand]:
        return [demand for demand in self._demands if demand not in self._results]

    def _attempt(self, demands: list[Demand], singly: bool) -> None:
        self._claims.undo_doubtful(demands)
        ground = self._ground(demands)
        errors = ground.survey.errors
        self._results.update({d: errors[d.kind] for d in demands if d.kind in errors})
        demands = self._waiting()

        outcome = planner.plan(ground, demands, self._solving.solve)
        draft = outcome.draft
        picks = {d: draft.picks[d] for d in demands if d not in outcome.refused}
        # Built before claiming, so that nothing is left to fail afterwards.
        selections = Selections(draft)
        answers = {demand: selections.of(demand) for demand in picks}

        for demand in self._claims.claim(picks, singly):
            self._results[demand] = Grant(answers[demand], self._claims)
            for pick in picks.pop(demand):
                self._record(draft, pick)
        if picks:
            # Refusals are not final either: they made room for these.
            self._conflicts += 1
            if singly:
                for demand, lost in picks.items():
                    self._losses[demand].update({pick.node for pick in lost})
        else:
            for demand, reason in outcome.refused.items():
                self._refuse(demand, reason)

    def _ground(self, demands: Sequence[Demand]) -> Ground:
        standing, placement = self._standing, report.report_client_singleton()
        survey = Survey(demands, standing.host_manager, placement)
        # A claim can fail for what summaries do not show, such as max_unit.
        barred = {
            demand: {node for node, losses in nodes.items() if losses > 1}
            for demand, nodes in self._losses.items()
        }
        return Ground(
            survey,
            standing.members.locate(demands, survey.states, placement),
            standing.failures.recent(survey.states.values()),
            tuple(self._claimed),
            barred,
            {r for flavor in self._history.flavors.values() for r in flavor.resources},
        )

    def _record(self, draft: Draft, pick: Pick) -> None:
        self._claimed.append(pick)
        self._standing.members.note(pick.demand, pick.instance, pick.offer)
        if CONF.diskanti.lookahead and not pick.demand.is_move:
            self._history.note(draft.survey.flavors[pick.demand.kind])
        cost, per_vcpu = draft.survey.costs(pick.node)
        self._cost += per_vcpu * allocations.totals(pick.allocation)["VCPU"]
        if not (draft.survey.providers.in_use(pick.node) or pick.node in self._opened):
            self._opened.add(pick.node)
            self._cost += cost

    def _refuse(self, demand: Demand, why: str) -> None:
        """Log the cause. As in Nova, the user learns nothing about the cloud."""
        LOG.info("No valid host: %s.", why, instance_uuid=demand.instances[0])
        reason = "There are not enough hosts available."
        if demand.layout.needs_drives:
            sizes = ", ".join(map(str, demand.layout.sizes))
            reason += f" Each instance needs separate drives for {sizes} GB."
        self._results[demand] = exception.NoValidHost(reason=reason)

    def _log(self, seconds: float) -> None:
        LOG.info(
            "Batch: requests=%(requests)d size=%(size)d placed=%(placed)d "
            "new_hosts=%(new_hosts)d cost=%(cost).10g gap=%(gap).2f%% "
            "time=%(time).3fs solve_time=%(solve_time).3fs solves=%(solves)d "
            "conflicts=%(conflicts)d driver=%(driver)s",
            {
                "requests": len(self._demands),
                "size": sum(len(demand.instances) for demand in self._demands),
                "placed": len(self._claimed),
                "new_hosts": len(self._opened),
                "cost": self._cost,
                "gap": 100 * self._solving.gap,
                "time": seconds,
                "solve_time": self._solving.seconds,
                "solves": self._solving.count,
                "conflicts": self._conflicts,
                "driver": self._solving.driver,
            },
        )

"""Planning on the copy of the cloud, and holding that plan to a fresh reading.

The plan is made twice with the same rules: on the shortlisted nodes of the copy, and
then pick by pick on what a check has just read of the chosen ones. Only the second is
claimed. Nothing is refused here: a request that finds no place is given up, to a
reading of every host.
"""

import dataclasses
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from oslo_log import log as logging

from nova_diskanti.cloud import lookups, outage
from nova_diskanti.collector.cloud_copy import fitting
from nova_diskanti.collector.cloud_copy.check import Check
from nova_diskanti.collector.cloud_copy.table import Entry, Table
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine.online.penalties import Penalties
from nova_diskanti.model import Plan, Problem
from nova_diskanti.scheduler import planner
from nova_diskanti.scheduler.batch_shortlists import LEAST_NODES, BatchShortlists
from nova_diskanti.scheduler.batch_weights import BatchWeights
from nova_diskanti.scheduler.claims import ClaimResult, Picks
from nova_diskanti.scheduler.shared_state import SharedState
from nova_diskanti.scheduler.shortlist import Scope
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.tentative_plan import Pick, PlanInputs, TentativePlan

LOG = logging.getLogger(__name__)

#: After this many plans that did not hold, a request is given up.
_PLANS = 4
#: Each further plan has this many times the nodes, and more of them are read first.
_WIDENING = 3
#: One more spare is checked for this many instances, which take turns among them.
_INSTANCES_PER_SPARE = 16
#: The most nodes of a soft server group that are read before a plan.
_GROUP_NODES = 16

Inputs = Callable[[Candidates, BatchWeights], PlanInputs]


class Confirmed(NamedTuple):
    """A plan on fresh data, and the check's way to find claims made since."""

    tentative: TentativePlan
    written_once: Callable[[Collection[str]], set[str]]


class CopyPlanner:
    """The plans of one batch. ``wait`` limits each lookup."""

    def __init__(
        self, shared: SharedState, table: Table, solving: Solving, wait: float | None
    ) -> None:
        self._shared = shared
        self._table = table
        self._solving = solving
        self._wait = wait
        self._failed_plans: Counter[Request] = Counter()
        #: The rows on which Placement has refused each request's last claim.
        self._refused: dict[Request, set[int]] = {}
        #: Those of the plan that is being made.
        self._shortlists: BatchShortlists
        self._domains: Mapping[str, Domains]
        #: Why each of these requests needs a reading of every host.
        self.given_up: dict[Request, str] = {}
        self.overruled = 0

    def plan(
        self,
        placement: Any,
        requests: Sequence[Request],
        domains: Mapping[str, Domains],
        inputs: Inputs,
    ) -> Confirmed | None:
        """Plan once. Requests that are neither in the plan nor given up need more."""
        self._domains = domains
        check = Check(self._table, self._shared.host_manager, placement, self._wait)
        try:
            return self._plan(check, requests, inputs)
        except lookups.NoAnswer as error:
            self.given_up |= dict.fromkeys(requests, str(error))
        except (outage.Outage, *outage.ERRORS):
            raise
        except Exception:
            LOG.exception(
                "Planning on the copy of the cloud failed, so every host is read for "
                "this batch. Report this error."
            )
            self.given_up |= dict.fromkeys(requests, "the plan on the copy failed")
        return None

    def note_claims(self, picks: Picks, results: Mapping[Request, ClaimResult]) -> None:
        """Put granted claims in the copy, and have the other nodes read again."""
        granted, unknown = defaultdict(list), set()
        for request, result in results.items():
            for pick in picks[request]:
                # A move may replace what it held on the node.
                if result is ClaimResult.GRANTED and not request.is_move:
                    granted[pick.node].append(pick.allocation)
                else:
                    unknown.add(pick.node)
            if result is ClaimResult.REFUSED:
                self._refused[request] = {
                    self._table.rows[p.node] for p in picks[request]
                }
                self._count_failed_plan(request)
        for node in unknown.union(granted):
            entry = self._table[node].with_claims(granted[node])
            # If there was any other write, this differs from Placement's.
            known = None if node in unknown else entry.generation
            generation = None if known is None else known + 1
            self._table.put(dataclasses.replace(entry, generation=generation))

    def _plan(
        self, check: Check, requests: Sequence[Request], inputs: Inputs
    ) -> Confirmed | None:
        self._read_ahead(check, requests)
        if sum(len(request.instances) for request in requests) == 1:
            # Its plan is so quick that these answers are still fresh at the claim.
            check.begin(requests[0])
        self._shortlists = self._shortlist(requests)
        rows = self._shortlists.rows
        entries = {r: [self._table.entries[row] for row in rows[r]] for r in rows}
        states = {
            request.kind: {e.node.uuid: fitting.state(e) for e in entries[request]}
            for request in entries
        }
        hinted, requests = self._inputs(
            requests, fitting.answers(entries), states, inputs
        )
        if not requests:
            return None
        planned = planner.plan(hinted, requests, self._solve)
        for request in planned.refused:
            if self._shortlists.of_kind[request.kind].is_complete:
                self.given_up[request] = "the copy of the cloud has no host for it"
            else:
                self._count_failed_plan(request)
        placed = (request for request in requests if request not in planned.refused)
        picks = {request: planned.tentative.picks[request] for request in placed}
        return self._confirm(check, picks, inputs) if picks else None

    def _solve(self, problem: Problem, penalties: Penalties) -> Plan:
        return self._solving.solve(problem, penalties, self._table.take_freed_vcpus())

    def _read_ahead(self, check: Check, requests: Sequence[Request]) -> None:
        """Read the nodes of which the copy is known, or likely, to be out of date."""
        wanted: dict[Request, set[int]] = defaultdict(set, self._refused)
        self._refused = {}
        kinds = {request.kind: request for request in requests}.values()
        for request in (r for r in kinds if (r.policy or "").startswith("soft-")):
            members = set(request.group.members or ())
            unseen = [
                row
                for host in request.group.hosts or ()
                for row in self._table.rows_of_host.get(host, ())
                if members.isdisjoint(self._table.entries[row].node.state.instances)
            ]
            wanted[request].update(unseen[:_GROUP_NODES])
        if again := [
            request for request in requests if self._failed_plans[request] > 1
        ]:
            count = LEAST_NODES * self._widening(again) // _WIDENING
            for request, rows in self._shortlist(again).rows.items():
                wanted[request].update(rows[:count])
        if any(wanted.values()):
            check.read({request: self._uuids(rows) for request, rows in wanted.items()})

    def _shortlist(self, requests: Sequence[Request]) -> BatchShortlists:
        widening, forecast = self._widening(requests), self._solving.forecast_size
        found = BatchShortlists(
            self._shared,
            self._table,
            requests,
            self._domains,
            widening,
            forecast,
            self._wait,
        )
        # The reading of every host reports an error, with the request's answer.
        failed = found.failed
        self.given_up |= {r: failed[r.kind] for r in requests if r.kind in failed}
        return found

    def _inputs(
        self,
        requests: Collection[Request],
        answers: Mapping[str, Any],
        states: Mapping[str, Mapping[str, Any]],
        inputs: Inputs,
    ) -> tuple[PlanInputs, list[Request]]:
        """Filter and weigh the given states, and return who can be planned on them."""
        manager = self._shared.host_manager
        asked = [request for request in requests if request not in self.given_up]
        candidates = Candidates(asked, manager, answers, self._wait, states)
        weights = BatchWeights(
            candidates, asked, manager.weighers, self._shortlists.weigh
        )
        found = inputs(candidates, weights)
        for request in asked:
            if request.kind in candidates.errors:
                self.given_up[request] = "a filter or a weigher raised an error"
            elif request.kind in candidates.late:
                self.given_up[request] = candidates.late[request.kind]
            elif request.group is not None and request.group_key not in found.members:
                self.given_up[request] = "its server group is slow to read"
        return found, [request for request in asked if request not in self.given_up]

    def _confirm(self, check: Check, picks: Picks, inputs: Inputs) -> Confirmed:
        before = {p.node: self._table[p.node] for own in picks.values() for p in own}
        kinds = {request.kind: request for request in picks}
        wanted = self._to_check(picks, before)
        checked = check.read({kinds[kind]: nodes for kind, nodes in wanted.items()})
        states = {
            kind: {
                node: checked.states[node] for node in nodes if node in checked.states
            }
            for kind, nodes in wanted.items()
        }
        fresh, requests = self._inputs(picks, checked.answers, states, inputs)
        worse = {n for n in before if _has_worsened(before[n], self._table[n])}
        tentative = TentativePlan(fresh)
        for request in requests:
            own, metrics = picks[request], self._shared.metrics
            if worse.isdisjoint(pick.node for pick in own) and all(
                map(tentative.adopt, own)
            ):
                metrics.confirmed.inc()
                if self._has_spares(request, own, wanted[request.kind], fresh):
                    continue
            else:
                metrics.overruled.inc()
                self.overruled += 1
            if tentative.picks[request]:
                tentative = tentative.without(request)
            self._count_failed_plan(request)
        return Confirmed(tentative, checked.written_once)

    def _to_check(self, picks: Picks, chosen: Collection[str]) -> dict[str, list[str]]:
        """Return each kind's chosen nodes, and spares near them as alternates."""
        by_scope: dict[tuple[str, Scope], list[Pick]] = defaultdict(list)
        for request, own in picks.items():
            shortlist = self._shortlists.of_kind[request.kind]
            for pick in own:
                by_scope[request.kind, shortlist.scope(pick.node)].append(pick)
        taken = [self._table.rows[node] for node in chosen]

        def spares(kind: str, scope: Scope) -> list[int]:
            own = by_scope[kind, scope]
            count = max(pick.request.alternates for pick in own)
            if not count or own[0].request.policy == "affinity":
                return []
            count *= self._widening([pick.request for pick in own])
            count += math.ceil((len(own) - 1) / _INSTANCES_PER_SPARE)
            return self._shortlists.of_kind[kind].spares(scope, taken, count)

        calls = {key: functools.partial(spares, *key) for key in by_scope}
        rows: dict[str, set[int]] = defaultdict(set)
        for (kind, scope), found in lookups.results(calls, self._wait).items():
            rows[kind].update(found)
            rows[kind].update(self._table.rows[p.node] for p in by_scope[kind, scope])
        return {kind: self._uuids(sorted(own)) for kind, own in rows.items()}

    def _has_spares(
        self,
        request: Request,
        picks: Sequence[Pick],
        checked: Collection[str],
        fresh: PlanInputs,
    ) -> bool:
        """Say whether the check left enough alternates. One more plan is worth that."""
        others = set(checked) - {pick.node for pick in picks}
        left = others.intersection(fresh.candidates.passed[request.kind])
        enough = len(left) >= min(request.alternates, len(others))
        return enough or bool(self._failed_plans[request])

    def _count_failed_plan(self, request: Request) -> None:
        self._failed_plans[request] += 1
        if self._failed_plans[request] >= _PLANS:
            self.given_up[request] = f"{_PLANS} plans on the copy of the cloud failed"

    def _widening(self, requests: Sequence[Request]) -> int:
        return _WIDENING ** max((self._failed_plans[r] for r in requests), default=0)

    def _uuids(self, rows: Collection[int]) -> list[str]:
        return [self._table.entries[row].node.uuid for row in rows]


def _has_worsened(before: Entry, now: Entry) -> bool:
    """Say whether a node that still fits is no longer the choice that it seemed."""
    return (
        now.free.in_use < before.free.in_use
        or now.free.emptying > before.free.emptying
        or now.node.state.failed_builds > before.node.state.failed_builds
        or now.node.settings != before.node.settings
    )

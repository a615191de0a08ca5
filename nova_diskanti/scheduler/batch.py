"""One batch: read the hosts, plan, claim, and repeat for the claims that failed.

Requests for which a lookup is slow or fails leave the batch for one of their own. That
runs beside the later batches, as another scheduler's would. Requests that the copy of
the cloud cannot place are deferred to a batch that reads every host.
"""

import functools
import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import nova.conf
from oslo_log import log as logging

from nova_diskanti.cloud import lookups, outage
from nova_diskanti.collector.scheduling import failed_requests, resizes
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.queries import Queries
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.engine import History
from nova_diskanti.scheduler import (
    batch_weights,
    capacity_recheck,
    claims,
    earlier_picks,
    planner,
    shortage,
)
from nova_diskanti.scheduler.batch_summary import Summary
from nova_diskanti.scheduler.batch_weights import BatchWeights
from nova_diskanti.scheduler.claim_retries import ClaimRetries
from nova_diskanti.scheduler.claims import Claim, ClaimResult, Picks
from nova_diskanti.scheduler.copy_planner import CopyPlanner
from nova_diskanti.scheduler.group_recheck import GroupRecheck, read_domains
from nova_diskanti.scheduler.memory import Members
from nova_diskanti.scheduler.outcomes import REASONS, Outcome, Refusal
from nova_diskanti.scheduler.selections import Selections
from nova_diskanti.scheduler.shared_state import SharedState
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.tentative_plan import Pick, PlanInputs, TentativePlan

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.5


class Grant(NamedTuple):
    """A request's selections, and the claim to release if they are not returned."""

    selections: list[list[Any]]
    claim: Claim


class Deferred(NamedTuple):
    """The request has claimed nothing, and needs a reading of every host."""

    #: What its batch has claimed for the other requests, once that has ended.
    picks: Sequence[Pick]


class SplitBatch:
    """Requests split off from a batch. The first of their callers runs them."""

    def __init__(self, batch: "Batch") -> None:
        self._batch = batch
        self._lock = threading.Lock()
        self._ran = False

    def wait(self, request: Request) -> Grant:
        with self._lock:
            if not self._ran:
                self._ran = True
                self._batch.run()
        result = self._batch.result(request)
        if isinstance(result, BaseException):
            raise result
        assert not isinstance(result, Deferred)
        return result if isinstance(result, Grant) else result.wait(request)


Result = Grant | Deferred | SplitBatch | BaseException


class Batch:
    """Every request ends with a grant, in another batch, or with nothing claimed."""

    def __init__(
        self,
        shared: SharedState,
        expiry: Mapping[Request, float],
        parent: "Batch | None" = None,
        earlier: Sequence[Pick] = (),
    ) -> None:
        """``expiry`` has the requests in order, and when each one's caller gives up.

        A batch split off from a ``parent`` waits for lookups as long as Nova would.
        ``earlier`` are the picks of the batches that deferred these requests.
        """
        self._shared = shared
        self._expiry = expiry
        # A message can be delivered twice. Both copies get the first one's answer.
        self._requests: dict[tuple[str, ...], Request] = {}
        for request in expiry:
            self._requests.setdefault(request.instances, request)
        self._results: dict[Request, Result] = {}
        self._claims: dict[Request, Claim] = {
            request: parent._claims[request] if parent else Claim(request)
            for request in self._requests.values()
        }
        self._wait: float | None = None if parent else CONF.diskanti.lookup_wait
        self._queries: Queries = (
            parent._queries.without_time_limit() if parent else Queries(self._wait)
        )
        lookahead = CONF.diskanti.lookahead
        self._history = shared.arrivals.history if lookahead else History()
        self._solving = Solving(shared.worker, self._history)
        self._claimed: list[Pick] = []
        self._earlier: Sequence[Pick] = parent._claimed if parent else earlier
        self._domains: dict[str, Domains] = {}
        self._retries = ClaimRetries()
        self._down_since: float | None = None
        table = shared.refresher.table if shared.uses_copy else None
        self._copy = (
            CopyPlanner(shared, table, self._solving, self._wait) if table else None
        )
        self._summary = Summary(shared.metrics, self._solving, self._copy)

    def run(self) -> None:
        started = time.monotonic()
        while self._waiting():
            try:
                self._drop_abandoned(self._waiting())
                if self._waiting():
                    with outage.placement() as placement:
                        self._attempt(placement)
            except Exception as error:
                self._isolate_error(error)
        for request, result in self._results.items():
            if isinstance(result, BaseException):
                self._claims[request].release()
        ends = self._results.items()
        if ended := [r for r, end in ends if isinstance(end, Grant | BaseException)]:
            self._summary.report(ended, time.monotonic() - started)

    def result(self, request: Request) -> Result:
        return self._results[self._requests[request.instances]]

    def _waiting(self) -> list[Request]:
        return [r for r in self._requests.values() if r not in self._results]

    def _drop_abandoned(self, requests: Sequence[Request]) -> None:
        late = [r for r in requests if time.monotonic() > self._expiry[r]]
        for request in {*late, *failed_requests.abandoned(requests, self._wait)}:
            self._refuse(
                request,
                Outcome.ABANDONED,
                "nova-conductor no longer waits for the answer. If the request "
                "timed out, repeat it, or raise long_rpc_timeout",
            )

    def _isolate_error(self, error: Exception) -> None:
        """Split the batch to find the request at fault: by kind, then one by one."""
        waiting, is_outage = self._waiting(), isinstance(error, outage.Outage)
        if not is_outage:
            LOG.error(
                "Scheduling failed for servers %s. Several are retried in separate "
                "batches. Report this error if a request fails with it.",
                _servers(waiting),
                exc_info=error,
            )
        why = f"the batch failed: {error!r}"
        groups = _grouped({r: r.kind for r in waiting}).values()
        if is_outage and not self._is_placement_up():
            self._wait_for_placement(error)
        elif len(groups) > 1 or (is_outage and self._wait is not None):
            for requests in groups:
                self._split_off(requests, why)
        elif len(waiting) > 1 and (
            # Requests of one kind share their queries. Only their claims are their own.
            not is_outage or any(self._claims[request].pending for request in waiting)
        ):
            for request in waiting:
                self._split_off([request], why)
        elif is_outage:
            self._wait_for_placement(error)
        else:
            self._results.update(dict.fromkeys(waiting, error))

    def _is_placement_up(self) -> bool:
        asking = lookups.one(outage.is_up, self._wait)
        return asking.done() and not asking.exception() and asking.result()

    def _split_off(self, requests: Sequence[Request], why: str) -> None:
        LOG.warning(
            "Servers %s are retried in a separate batch, as %s.",
            _servers(requests),
            why,
        )
        batch = Batch(
            self._shared.for_other_thread(),
            {r: self._expiry[r] for r in requests},
            self,
        )
        self._results.update(dict.fromkeys(requests, SplitBatch(batch)))

    def _split_by_cause(self, causes: Mapping[Request, str]) -> None:
        for why, requests in _grouped(causes).items():
            self._split_off(requests, why)

    def _wait_for_placement(self, error: Exception) -> None:
        if outage.lacks_credentials(error):
            LOG.error("Cannot call Placement: set [placement] auth_type in nova.conf.")
        else:
            if self._down_since is None:
                LOG.warning(
                    "Placement is not answering, so the batch waits for up to "
                    "[diskanti] placement_wait. Servers: %s. Error: %s",
                    _servers(self._waiting()),
                    error,
                )
                self._down_since = time.monotonic()
            if time.monotonic() - self._down_since < CONF.diskanti.placement_wait:
                time.sleep(_PAUSE_SECONDS)
                return
        for request in self._waiting():
            self._refuse(
                request,
                Outcome.PLACEMENT_DOWN,
                f"Placement is down ({error}). Repeat the request once it is up",
            )

    def _attempt(self, placement: Any) -> None:
        for request in self._waiting():
            self._claims[request].undo(placement)
        self._read_domains()
        if not self._waiting():
            return
        if self._copy:
            self._attempt_on_copy(placement, self._copy)
        else:
            self._attempt_on_all_hosts(placement)

    def _read_domains(self) -> None:
        apart = [r for r in self._waiting() if r.policy == "anti-affinity"]
        calls = {
            r.group_key: functools.partial(read_domains, r.group_key, apart)
            for r in apart
        }
        self._domains = {}
        for key, reading in lookups.run(calls, self._wait).items():
            if not reading.done():
                own = [request for request in apart if request.group_key == key]
                self._split_off(own, f"server group {key} is slow to read")
            elif domains := reading.result():
                self._domains[key] = domains

    def _attempt_on_copy(self, placement: Any, copy: CopyPlanner) -> None:
        self._refuse_exhausted()
        inputs = functools.partial(self._plan_inputs, placement)
        confirmed = copy.plan(placement, self._waiting(), self._domains, inputs)
        for request in (r for r in self._waiting() if r in copy.given_up):
            self._defer(request, copy.given_up[request])
        if confirmed is not None:
            tentative = confirmed.tentative
            requests = [r for r in self._waiting() if not tentative.missing(r)]
            for request in requests:
                request.on_candidates()
            self._grant(placement, tentative, requests, confirmed.written_once)

    def _defer(self, request: Request, why: str) -> None:
        self._shared.metrics.deferred.inc()
        if self._claims[request].pending:
            # Only its own Claim would know a write that Placement applies late.
            self._split_off([request], why)
            return
        LOG.info(
            "Reading every host for this request, as %s.",
            why,
            instance_uuid=request.instances[0],
        )
        self._results[request] = Deferred(self._claimed)

    def _attempt_on_all_hosts(self, placement: Any) -> None:
        if unanswered := self._queries.ask(placement, self._waiting()):
            if not lookups.one(outage.is_up, self._wait).done():
                return  # All of Placement is slow. Splitting the batch would not help.
            self._split_by_cause(unanswered)
        for request in filter(self._has_candidates, self._waiting()):
            request.on_candidates()
        inputs = self._read_inputs(placement)
        if not (requests := self._waiting()):
            return

        planned = planner.plan(inputs, requests, self._solving.solve)
        placed = [request for request in requests if request not in planned.refused]
        # The refusals assume that every claim succeeds. If not, they are planned again.
        if self._grant(placement, planned.tentative, placed):
            self._refuse_unplaced(placement, planned.tentative, planned.refused)

    def _grant(
        self,
        placement: Any,
        tentative: TentativePlan,
        requests: Sequence[Request],
        written_once: Callable[[Collection[str]], set[str]] | None = None,
    ) -> bool:
        """Claim the requests' picks, and say whether all of them were granted."""
        inputs = tentative.inputs
        picks = {request: tentative.picks[request] for request in requests}
        # Built before claiming, so that nothing is left to fail afterwards.
        selections = Selections(tentative)
        answers = {request: selections.of(request) for request in picks}

        granted = self._claim(placement, picks, inputs.candidates)
        overfull = capacity_recheck.over_capacity(
            placement, inputs.candidates.summaries, granted, written_once
        )
        for request, provider in overfull.items():
            LOG.warning(
                "A concurrent claim has put %s over capacity. This claim is released "
                "and the server is scheduled again.",
                inputs.candidates.describe(provider),
                instance_uuid=request.instances[0],
            )
        withdrawn = overfull.keys() | self._breaking_groups(placement, inputs, granted)
        # A conductor that has timed out meanwhile will not release a move's claim.
        self._drop_abandoned(
            [r for r in granted if r.is_move and r not in self._results]
        )
        for request in self._waiting():
            if request not in granted or request in withdrawn:
                continue
            self._results[request] = Grant(answers[request], self._claims[request])
            for pick in granted[request]:
                self._record(tentative, pick)
        self._summary.add_lost_claims(len(withdrawn))
        if withdrawn:
            for request in withdrawn:
                self._claims[request].undo(placement)
            # The other scheduler may have released its claim too, so retry at random.
            time.sleep(random.uniform(0, _PAUSE_SECONDS))

        if not picks.keys() <= self._results.keys():
            self._summary.add_conflict()
        return all(isinstance(self._results.get(r), Grant) for r in picks)

    def _has_candidates(self, request: Request) -> bool:
        return any(self._queries.listed(request))

    def _refuse_unplaced(
        self, placement: Any, tentative: TentativePlan, refused: Mapping[Request, str]
    ) -> None:
        """Refuse the requests for which asking again can bring no other host."""
        # Where Placement cuts its answer short, others replace the candidates that
        # the batch has used up.
        placed = any(picks for r, picks in tentative.picks.items() if r not in refused)
        used_up = {
            kind
            for kind, request in {request.kind: request for request in refused}.items()
            if placed
            and not all(map(tentative.providers.fits, self._queries.listed(request)))
        }
        final = [request for request in refused if request.kind not in used_up]
        again = self._queries.widen(placement, final)
        silent = {}
        for request in (request for request in final if request not in again):
            if self._wait is not None and request.kind in tentative.candidates.partial:
                silent[request] = tentative.candidates.partial[request.kind]
            else:
                self._refuse_for_shortage(request, tentative, refused[request])
        self._split_by_cause(silent)

    def _claim(self, placement: Any, picks: Picks, candidates: Candidates) -> Picks:
        """Return the picks that Placement granted."""
        granted = {}
        results = claims.write(placement, self._claims, picks, candidates)
        if self._copy:
            self._copy.note_claims(picks, results)
        for request, result in results.items():
            lost = result in (ClaimResult.REFUSED, ClaimResult.CONCURRENT_UPDATE)
            self._summary.add_lost_claims(lost)
            if result is ClaimResult.GRANTED:
                granted[request] = picks[request]
            elif result is ClaimResult.REFUSED:
                self._retries.refused(request, picks[request])
            elif result is ClaimResult.FAILED:
                self._retries.failed(request)
            elif result is ClaimResult.DUPLICATE:
                self._refuse(
                    request,
                    Outcome.DUPLICATE,
                    "the request reached the scheduler twice, and the first copy has "
                    "claimed already. No action is needed",
                )
        return granted

    def _breaking_groups(
        self, placement: Any, inputs: PlanInputs, granted: Picks
    ) -> set[Request]:
        recheck = GroupRecheck(placement, inputs.candidates, granted)
        calls = {
            r: functools.partial(recheck.conflicts, r) for r in granted if r.policy
        }
        breaking, slow = {}, {}
        # One at a time, as the members of a group share what is read.
        for request, looking in lookups.run(calls, self._wait, at_once=1).items():
            if not looking.done():
                slow[request] = f"server group {request.group_key} is slow to read"
            elif found := looking.result():
                breaking[request] = found
        self._split_by_cause(slow)
        for request, found in breaking.items():
            LOG.info(
                "This claim breaks the policy of server group %s, given the claims "
                "of servers %s. It is released and the server is scheduled again.",
                request.group_key,
                ", ".join(member.instance for member in found),
                instance_uuid=request.instances[0],
            )
        # A conflict with known members may never end, so it uses up an attempt. Racks
        # and zones are read anew for each plan, so a conflict in one is always a race.
        members = self._shared.members
        newly_seen = {
            member
            for request, found in breaking.items()
            for member in found
            if member.node is None
            or members.note(request, member.instance, member.node)
        }
        for request, found in breaking.items():
            if newly_seen.isdisjoint(found):
                self._retries.failed(request)
        return set(breaking)

    def _read_inputs(self, placement: Any) -> PlanInputs:
        """Read the hosts and groups. Only requests that can be planned stay waiting."""
        shared, answers = self._shared, self._queries.answers
        waiting = self._waiting()
        candidates = Candidates(waiting, shared.host_manager, answers, self._wait)
        shared.refresher.note_hosts(len(candidates.states))
        self._retries.count_unexplained(candidates)
        failures = shared.failures.recent(candidates.states.values())
        weighers = shared.host_manager.weighers
        weigh = functools.partial(batch_weights.run_weighers, weighers, failures)
        weights = BatchWeights(candidates, waiting, weighers, weigh)
        late = candidates.late
        self._split_by_cause({r: late[r.kind] for r in waiting if r.kind in late})
        for request in self._waiting():
            if error := candidates.errors.get(request.kind):
                self._results[request] = error
        self._refuse_exhausted()
        return self._plan_inputs(placement, candidates, weights)

    def _refuse_exhausted(self) -> None:
        for request in filter(self._retries.is_exhausted, self._waiting()):
            self._refuse(
                request,
                Outcome.CLAIM_FAILED,
                "every attempt to claim failed. Look for Placement's errors above, "
                "or raise [diskanti] claim_attempts",
            )

    def _plan_inputs(
        self, placement: Any, candidates: Candidates, weights: BatchWeights
    ) -> PlanInputs:
        members = self._locate_members(placement, candidates)
        earlier = earlier_picks.uncounted(self._earlier, candidates.states)
        return PlanInputs(
            candidates,
            members,
            self._domains,
            weights,
            (*earlier, *self._claimed),
            self._retries.barred(),
            {c for flavor in self._history.flavors.values() for c in flavor.resources},
            self._shared.share.owns,
        )

    def _locate_members(self, placement: Any, candidates: Candidates) -> Members:
        if not (grouped := [r for r in self._waiting() if r.group is not None]):
            return {}
        locate = self._shared.members.locate
        locating = lookups.one(
            lambda: locate(grouped, candidates.states, placement), self._wait
        )
        if locating.done():
            return locating.result()
        self._split_by_cause(
            {r: f"server group {r.group_key} may be slow to read" for r in grouped}
        )
        return {}

    def _record(self, tentative: TentativePlan, pick: Pick) -> None:
        self._claimed.append(pick)
        if pick.request.group is not None:
            self._shared.members.note(pick.request, pick.instance, pick.node)
        if CONF.diskanti.lookahead and not pick.request.is_move:
            self._history.note(tentative.candidates.flavors[pick.request.kind])
        self._summary.add(tentative.candidates, pick)

    def _refuse_for_shortage(
        self, request: Request, tentative: TentativePlan, why: str
    ) -> None:
        spec, layout = request.spec, request.layout
        nodes = [tentative.candidates.nodes[n] for n in tentative.open_nodes(request)]
        domains = tentative.domains(request)
        cause, detail = shortage.find(
            spec, request.instances, layout, nodes, tentative.providers, domains
        )
        usual = REASONS[Outcome.NO_HOST]
        if layout.needs_drives:
            sizes = ", ".join(map(str, layout.sizes))
            usual += f" Each instance needs separate drives for {sizes} GB."
        elif not self._has_candidates(request):
            usual = ""  # As in Nova.
        zone = shortage.zone(spec)
        said = " ".join(filter(None, [f"{why}.", cause, detail, zone]))
        LOG.info("No valid host: %s", said, instance_uuid=request.instances[0])
        reason = " ".join(filter(None, [cause or usual, zone]))
        self._results[request] = (
            resizes.refusal(reason, request.is_cold)
            if cause
            else Refusal(Outcome.NO_HOST, reason)
        )

    def _refuse(self, request: Request, outcome: Outcome, why: str) -> None:
        LOG.warning("No valid host: %s.", why, instance_uuid=request.instances[0])
        self._results[request] = Refusal(outcome, REASONS[outcome])


def _servers(requests: Sequence[Request]) -> str:
    return ", ".join(request.instances[0] for request in requests)


def _grouped(keys: Mapping[Request, str]) -> dict[str, list[Request]]:
    groups = defaultdict(list)
    for request, key in keys.items():
        groups[key].append(request)
    return groups

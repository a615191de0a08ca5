"""Writing picks to Placement, and releasing every claim that Nova is not told of.

A write may have been applied whatever its answer: the answer can be lost, and with
``connect_retries`` the client then sends the write again and is told of a conflict.
So only a plain refusal is believed. After anything else, the consumer is read.
"""

import enum
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from nova import exception
from oslo_log import log as logging

from nova_diskanti.cloud import allocations, outage
from nova_diskanti.cloud.allocations import Held
from nova_diskanti.cloud.api import Json
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.tentative_plan import Pick

LOG = logging.getLogger(__name__)

Picks = Mapping[Request, Sequence[Pick]]

#: How often a release is tried before Placement counts as not answering.
_UNDO_WRITES = 3


class ClaimResult(enum.Enum):
    GRANTED = enum.auto()
    REFUSED = enum.auto()
    #: Other claims kept changing the providers' generations.
    CONCURRENT_UPDATE = enum.auto()
    #: Neither granted nor plainly refused, which says nothing about the hosts.
    FAILED = enum.auto()
    #: The instance has an allocation from another batch, which Nova may be using.
    DUPLICATE = enum.auto()


class Claim:
    """What one request has written to Placement, and what its instances held before."""

    def __init__(self, request: Request) -> None:
        self.request = request
        #: Whether Placement may hold something that was sent.
        self.pending = False
        self._before: dict[str, Held] = defaultdict(dict)
        self._sent: dict[str, list[Held]] = defaultdict(list)
        #: Instances that Placement knows as consumers, though they hold nothing.
        self._empty_consumers: set[str] = set()

    def consumers(
        self, placement: Any, picks: Sequence[Pick], summaries: Json
    ) -> dict[str, Any]:
        """Return the entries of ``POST /allocations`` that claim these picks.

        A move keeps what it holds on other nodes, as in Nova: an evacuation's source.
        What it holds on the chosen node is left from a failed move, and is replaced.
        """
        body = {}
        for pick in picks:
            instance = pick.instance
            generation = 0 if instance in self._empty_consumers else None
            if self.request.is_move:
                now = self._read(placement, instance)
                generation = now.get("consumer_generation", generation)
                if allocations.held(now) not in self._sent[instance]:
                    self._before[instance] = allocations.held(now)
            wanted = {
                provider: held
                for provider, held in self._before[instance].items()
                if summaries.get(provider, {}).get("root_provider_uuid") != pick.node
            } | allocations.held(pick.allocation)
            self._sent[instance].append(wanted)
            body[instance] = self._consumer(wanted, generation)
        return body

    def resolve_conflict(self, placement: Any) -> ClaimResult:
        """Find out why Placement expected another generation of a consumer."""
        now = {
            instance: allocations.held(self._read(placement, instance))
            for instance in self.request.instances
        }
        if all(now[i] == self._sent[i][-1] for i in now):
            return ClaimResult.GRANTED
        ours = {i for i in now if now[i] in self._sent[i]}
        if any(now[i].keys() - self._before[i].keys() for i in now.keys() - ours):
            self.pending = False
            return ClaimResult.DUPLICATE
        self._empty_consumers = {
            i for i in now if not now[i] and self._is_empty_consumer(placement, i)
        }
        # An empty consumer may be another batch's, whose claim is still being written.
        self.pending = bool(ours)
        return ClaimResult.FAILED

    def undo(self, placement: Any) -> None:
        """Put back what the instances held before, or raise one of outage.ERRORS."""
        if self.pending:
            for instance in self.request.instances:
                self._restore(placement, instance)

    def release(self) -> None:
        """Undo the claim of a request that has failed. Errors are only logged."""
        if not self.pending:
            return
        try:
            with outage.placement() as placement:
                self.undo(placement)
        except (outage.Outage, ValueError) as error:
            LOG.error(
                "Could not release the allocations of servers %s: %s. This is retried "
                "periodically; if they remain, run `nova-diskanti audit --heal`.",
                ", ".join(self.request.instances),
                error,
            )
        self.pending = False

    def _restore(self, placement: Any, instance: str) -> None:
        """Write only over what was sent: the conductor may have rolled back a move."""
        answer, before = "", self._before[instance]
        for writes in range(_UNDO_WRITES + 1):
            now = self._read(placement, instance)
            held = allocations.held(now)
            if held == before or held not in self._sent[instance]:
                return
            if writes < _UNDO_WRITES:
                body = self._consumer(before, now["consumer_generation"])
                try:
                    reply = self._put(placement, instance, body)
                except outage.ERRORS as error:
                    answer = str(error)
                    continue
                if reply.status_code == 204:
                    return
                answer = f"{reply.status_code} {reply.text}"
        raise exception.AllocationDeleteFailed(consumer_uuid=instance, error=answer)

    def _is_empty_consumer(self, placement: Any, instance: str) -> bool:
        """Say whether Placement has a consumer with no allocations.

        It leaves one if it dies in the middle of a claim. No call shows or deletes
        that, but writing nothing at generation 0 succeeds only if it is there.
        """
        return self._put(placement, instance, self._consumer({}, 0)).status_code == 204

    def _read(self, placement: Any, instance: str) -> dict[str, Any]:
        return placement.get_allocs_for_consumer(self.request.context, instance)

    def _put(self, placement: Any, instance: str, body: Mapping[str, Any]) -> Any:
        return placement.put(
            f"/allocations/{instance}",
            body,
            version=allocations.VERSION,
            global_request_id=self.request.context.global_id,
        )

    def _consumer(self, held: Held, generation: int | None) -> dict[str, Any]:
        spec = self.request.spec
        user = spec.user_id if "user_id" in spec else None
        return {
            "allocations": held,
            "project_id": spec.project_id,
            "user_id": user or self.request.context.user_id,
            "consumer_generation": generation,
        }


def write(
    placement: Any,
    claims: Mapping[Request, Claim],
    picks: Picks,
    candidates: Candidates,
) -> dict[Request, ClaimResult]:
    """Claim each request in full or not at all.

    New builds go in one atomic call. If that is not granted they go one by one, as
    moves do, so that a request that cannot be claimed delays no other.
    """

    def post(requests: Collection[Request]) -> ClaimResult:
        return _post(placement, [claims[r] for r in requests], picks, candidates)

    results = {}
    builds = [request for request in picks if not request.is_move]
    if len(builds) > 1 and post(builds) is ClaimResult.GRANTED:
        results = dict.fromkeys(builds, ClaimResult.GRANTED)
    for request in (request for request in picks if request not in results):
        results[request] = post([request])
        if results[request] is ClaimResult.FAILED and not outage.is_up():
            break
    return dict.fromkeys(picks, ClaimResult.FAILED) | results


def _post(
    placement: Any, claims: Sequence[Claim], picks: Picks, candidates: Candidates
) -> ClaimResult:
    body: dict[str, Any] = {}
    servers = ", ".join(i for claim in claims for i in claim.request.instances)
    try:
        for claim in claims:
            body |= claim.consumers(
                placement, picks[claim.request], candidates.summaries
            )
        clean = [claim for claim in claims if not claim.pending]
        for claim in claims:
            claim.pending = True
        LOG.debug("Claiming for servers %s", servers)
        response = placement.post(
            "/allocations",
            body,
            version=allocations.VERSION,
            global_request_id=claims[0].request.context.global_id,
        )
        if response.status_code == 204:
            return ClaimResult.GRANTED
        level = logging.INFO if response.status_code == 409 else logging.WARNING
        text = response.text
        for provider in {p for one in body.values() for p in one["allocations"]}:
            if provider in text and provider in candidates.summaries:
                text = text.replace(provider, candidates.describe(provider))
        answer = servers, response.status_code, text
        LOG.log(
            level,
            "Placement refused a claim for servers %s, and it is retried: %d %s",
            *answer,
        )
        if response.status_code >= 500:
            return ClaimResult.FAILED
        # As Nova does: the error's code is the same for a provider's generation.
        if "consumer generation conflict" in response.text:
            if len(claims) > 1:
                return ClaimResult.FAILED
            return claims[0].resolve_conflict(placement)
    except outage.ERRORS as error:
        LOG.warning(
            "Placement did not answer a claim for servers %s, and it is retried: %s",
            servers,
            error,
        )
        return ClaimResult.FAILED
    for claim in clean:
        claim.pending = False
    retry = "placement.concurrent_update" in response.text
    return ClaimResult.CONCURRENT_UPDATE if retry else ClaimResult.REFUSED

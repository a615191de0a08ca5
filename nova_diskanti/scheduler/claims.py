"""Writing picks to Placement, and taking back every claim that is not handed on."""

import enum
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nova import exception
from nova.scheduler import utils
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.scheduler import outage
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Pick

LOG = logging.getLogger(__name__)

Picks = Mapping[Demand, Sequence[Pick]]


class Verdict(enum.Enum):
    WON = enum.auto()
    REFUSED = enum.auto()
    #: Other claims on the same providers kept getting in between.
    CROWDED_OUT = enum.auto()
    #: Neither granted nor plainly refused, so the hosts are not to blame.
    FAILED = enum.auto()
    #: The instance has a claim that another batch made, and may have handed on.
    TAKEN = enum.auto()


class Claims:
    """The claims of one batch.

    A request that timed out may have been carried out all the same. So each
    demand counts as holding a claim from just before it is sent until Placement
    has plainly refused it.
    """

    def __init__(self) -> None:
        self._holding: set[Demand] = set()
        self._before: dict[str, dict[str, Any]] = {}
        self._sent: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._generations: dict[str, int] = {}

    def claim(self, placement: Any, picks: Picks) -> dict[Demand, Verdict]:
        """Claim each demand in full or not at all.

        New builds go in one atomic call. If that is refused they go one by one, so
        that a demand that cannot be claimed holds up no other.
        """
        builds = [demand for demand in picks if not demand.is_move]
        verdicts = {}
        if builds:
            verdicts = dict.fromkeys(builds, self._post(placement, builds, picks))
        if len(builds) > 1 and verdicts[builds[0]] not in (Verdict.WON, Verdict.FAILED):
            for demand in builds:
                verdicts[demand] = self._post(placement, [demand], picks)
                if verdicts[demand] is Verdict.FAILED:
                    rest = builds[builds.index(demand) :]
                    verdicts.update(dict.fromkeys(rest, Verdict.FAILED))
                    break
        moves = (demand for demand in picks if demand.is_move)
        return verdicts | {d: self._move(placement, d, picks[d]) for d in moves}

    def undo(self, placement: Any, demands: Iterable[Demand]) -> None:
        """Clear what these demands may hold, before they are planned again."""
        for demand in self._holding.intersection(demands):
            for instance in demand.instances:
                if instance in self._before:
                    self._restore(placement, demand, instance)
                elif not demand.is_move:
                    delete(placement, demand.context, instance)

    def release(self, demand: Demand) -> None:
        """Take back whatever a demand that has failed for good may hold."""
        if demand not in self._holding:
            return
        try:
            with outage.placement() as placement:
                self.undo(placement, [demand])
        except (outage.Outage, exception.NovaException, ValueError) as error:
            instances = ", ".join(demand.instances)
            LOG.error("Could not take back the claim of %s: %s", instances, error)
        self.disown(demand)

    def disown(self, demand: Demand) -> None:
        """Leave a demand's claim alone from now on: someone else looks after it."""
        self._holding.discard(demand)

    def _post(self, placement: Any, demands: Sequence[Demand], picks: Picks) -> Verdict:
        body = {
            pick.instance: {
                **pick.allocation,
                **_owner(demand),
                "consumer_generation": self._generations.get(pick.instance),
            }
            for demand in demands
            for pick in picks[demand]
        }
        for instance, allocation in body.items():
            self._sent[instance].append(_held(allocation))
        first_time = set(demands) - self._holding
        self._holding.update(demands)
        LOG.debug("Claiming for %s", " ".join(body))
        try:
            response = placement.post(
                "/allocations",
                body,
                version=allocations.VERSION,
                global_request_id=demands[0].context.global_id,
            )
            if response.status_code == 204:
                return Verdict.WON
            level = logging.INFO if response.status_code == 409 else logging.WARNING
            answer = response.status_code, response.text
            LOG.log(level, "Placement refused a claim: %d %s", *answer)
            if response.status_code >= 500:
                return Verdict.FAILED
            # As Nova does: the error's code is the same for a provider's generation.
            if len(demands) == 1 and "consumer generation conflict" in response.text:
                return self._examine(placement, demands[0])
            self._holding -= first_time
        except outage.ERRORS as error:
            LOG.warning("Placement did not answer a claim: %s", error)
            return Verdict.FAILED
        crowded = "placement.concurrent_update" in response.text
        return Verdict.CROWDED_OUT if crowded else Verdict.REFUSED

    def _examine(self, placement: Any, demand: Demand) -> Verdict:
        """Find out why Placement knows an instance that has not been built yet."""
        held = {i: _held(_read(placement, demand, i)) for i in demand.instances}
        if any(held[i] and held[i] not in self._sent[i] for i in held):
            self.disown(demand)
            return Verdict.TAKEN
        if all(held[i] == self._sent[i][-1] for i in held):
            # With connect_retries, a call whose answer was lost is sent again.
            return Verdict.WON
        for instance in held:
            self._generations.pop(instance, None)
            if not held[instance] and _is_husk(placement, demand, instance):
                self._generations[instance] = 0
        if not any(held.values()):
            # The consumer may be another batch's, whose claim is still being written.
            self.disown(demand)
        return Verdict.FAILED

    def _move(self, placement: Any, demand: Demand, picks: Sequence[Pick]) -> Verdict:
        """Claim through Nova, which keeps an evacuated instance's source claim."""
        try:
            for pick in picks:
                if pick.instance not in self._before:
                    self._before[pick.instance] = _read(
                        placement, demand, pick.instance
                    )
                self._holding.add(demand)
                claimed = utils.claim_resources(
                    demand.context,
                    placement,
                    demand.spec,
                    pick.instance,
                    pick.allocation,
                    allocation_request_version=allocations.VERSION,
                )
                if not claimed:
                    return Verdict.FAILED if claimed is None else Verdict.REFUSED
        except exception.AllocationUpdateFailed as error:
            # Someone else is changing this instance's claim: it is theirs now.
            LOG.warning("Claiming for a move failed: %s", error)
            self.disown(demand)
            self._before.pop(pick.instance)
            return Verdict.FAILED
        except (*outage.ERRORS, exception.NovaException, ValueError) as error:
            LOG.warning("Claiming for a move failed: %s", error)
            return Verdict.FAILED
        return Verdict.WON

    def _restore(self, placement: Any, demand: Demand, instance: str) -> None:
        before = _held(self._before[instance])
        now = _read(placement, demand, instance)
        if _held(now) != before:
            now["allocations"] = before
            if not placement.put_allocations(demand.context, instance, now):
                raise exception.PlacementAPIConnectFailure()


def delete(placement: Any, context: Any, instance: str) -> bool:
    """Delete an instance's claim, and say whether it had one."""
    deleted = placement.delete_allocation_for_instance(context, instance, force=True)
    if deleted is None:
        raise exception.PlacementAPIConnectFailure()
    return deleted


def _is_husk(placement: Any, demand: Demand, instance: str) -> bool:
    """Say whether Placement has a consumer with no allocations.

    It leaves one if it dies in the middle of a claim. No call shows or deletes
    that, but writing nothing at generation 0 succeeds only if it is there.
    """
    body = {"allocations": {}, **_owner(demand), "consumer_generation": 0}
    reply = placement.put(f"/allocations/{instance}", body, version=allocations.VERSION)
    return reply.status_code == 204


def _read(placement: Any, demand: Demand, instance: str) -> dict[str, Any]:
    return placement.get_allocs_for_consumer(demand.context, instance)


def _held(consumer: Mapping[str, Any]) -> dict[str, Any]:
    return {
        provider: {"resources": held["resources"]}
        for provider, held in consumer["allocations"].items()
    }


def _owner(demand: Demand) -> dict[str, str]:
    spec = demand.spec
    user = spec.user_id if "user_id" in spec else None
    return {"project_id": spec.project_id, "user_id": user or demand.context.user_id}

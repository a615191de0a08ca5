"""Writing picks to Placement, and taking back every claim that is not handed on."""

from collections.abc import Mapping, Sequence
from typing import Any

from keystoneauth1 import exceptions as keystone
from nova import context as nova_context
from nova import exception
from nova.scheduler import utils
from nova.scheduler.client import report
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Pick

LOG = logging.getLogger(__name__)

_PLACEMENT_ERRORS = (keystone.ClientException, exception.NovaException, ValueError)


class Claims:
    """The claims of one batch.

    A request that timed out may have been carried out all the same. So each
    demand counts as holding a claim from just before it is sent until Placement
    has plainly refused it.
    """

    def __init__(self, orphans: "Orphans") -> None:
        self._placement = report.report_client_singleton()
        self._orphans = orphans
        self._holding: set[Demand] = set()
        self._before: dict[str, dict[str, Any]] = {}

    def claim(
        self, picks: Mapping[Demand, Sequence[Pick]], singly: bool
    ) -> list[Demand]:
        """Claim each demand in full or not at all, and return those that won.

        New builds go in one atomic call. If that is refused, ``singly`` tries them
        one by one, so that a demand that cannot be claimed holds up no other.
        """
        builds = [demand for demand in picks if not demand.is_move]
        won = []
        if builds and self._post(builds, picks):
            won += builds
        elif singly and len(builds) > 1:
            won += [demand for demand in builds if self._post([demand], picks)]
        return won + [d for d in picks if d.is_move and self._move(d, picks[d])]

    def undo_doubtful(self, demands: Sequence[Demand]) -> None:
        """Clear what unanswered claims may have left, before planning again."""
        for demand in self._holding.intersection(demands):
            self._undo(demand)

    def release(self, demand: Demand) -> None:
        """Take back whatever a demand that has failed for good may hold."""
        if demand in self._holding:
            self._holding.remove(demand)
            self._undo(demand)
            if not demand.is_move:
                self._orphans.add(demand.instances)

    def _post(
        self, demands: Sequence[Demand], picks: Mapping[Demand, Sequence[Pick]]
    ) -> bool:
        body = {
            pick.instance: {
                **pick.allocation,
                **_owner(demand),
                "consumer_generation": None,
            }
            for demand in demands
            for pick in picks[demand]
        }
        first_time = set(demands) - self._holding
        self._holding.update(demands)
        self._orphans.discard(list(body))
        try:
            response = self._placement.post(
                "/allocations",
                body,
                version=allocations.VERSION,
                global_request_id=demands[0].context.global_id,
            )
        except keystone.ClientException as error:
            LOG.warning("Placement did not answer a claim: %s", error)
            return False
        if response.status_code == 204:
            return True
        if response.status_code < 500:
            self._holding -= first_time
        log = LOG.info if response.status_code == 409 else LOG.warning
        log("Placement refused a claim: %d %s", response.status_code, response.text)
        return False

    def _move(self, demand: Demand, picks: Sequence[Pick]) -> bool:
        """Claim through Nova, which keeps an evacuated instance's source claim."""
        try:
            for pick in picks:
                if pick.instance not in self._before:
                    self._before[pick.instance] = self._read(demand, pick.instance)
                self._holding.add(demand)
                if not utils.claim_resources(
                    demand.context,
                    self._placement,
                    demand.spec,
                    pick.instance,
                    pick.allocation,
                    allocation_request_version=allocations.VERSION,
                ):
                    return False
        except exception.AllocationUpdateFailed as error:
            # Someone else is changing this instance's claim: it is theirs now.
            LOG.warning("Claiming for a move failed: %s", error)
            self._holding.discard(demand)
            self._before.pop(pick.instance)
            return False
        except _PLACEMENT_ERRORS as error:
            LOG.warning("Claiming for a move failed: %s", error)
            return False
        return True

    def _undo(self, demand: Demand) -> None:
        for instance in demand.instances:
            try:
                if instance in self._before:
                    self._restore(demand, instance)
                elif not demand.is_move:
                    _delete(demand.context, instance)
            except _PLACEMENT_ERRORS as error:
                LOG.error("Could not take back the claim of %s: %s", instance, error)

    def _restore(self, demand: Demand, instance: str) -> None:
        before = _held(self._before[instance])
        now = self._read(demand, instance)
        if _held(now) != before:
            now["allocations"] = before
            if not self._placement.put_allocations(demand.context, instance, now):
                raise exception.PlacementAPIConnectFailure()

    def _read(self, demand: Demand, instance: str) -> dict[str, Any]:
        return self._placement.get_allocs_for_consumer(demand.context, instance)


class Orphans:
    """Failed builds whose claims are deleted once more, later.

    Placement may have been down the first time, or still busy writing them.
    """

    def __init__(self) -> None:
        self._instances: set[str] = set()

    def add(self, instances: Sequence[str]) -> None:
        self._instances.update(instances)

    def discard(self, instances: Sequence[str]) -> None:
        self._instances.difference_update(instances)

    def sweep(self) -> None:
        for instance in self._instances.copy():
            try:
                _delete(nova_context.get_admin_context(), instance)
            except _PLACEMENT_ERRORS as error:
                LOG.warning("Could not yet delete the claim of %s: %s", instance, error)
                return
            self._instances.discard(instance)


def _delete(context: Any, instance: str) -> None:
    placement = report.report_client_singleton()
    if placement.delete_allocation_for_instance(context, instance, force=True) is None:
        raise exception.PlacementAPIConnectFailure()


def _held(consumer: Mapping[str, Any]) -> dict[str, Any]:
    return {
        provider: {"resources": held["resources"]}
        for provider, held in consumer["allocations"].items()
    }


def _owner(demand: Demand) -> dict[str, str]:
    spec = demand.spec
    user = spec.user_id if "user_id" in spec else None
    return {"project_id": spec.project_id, "user_id": user or demand.context.user_id}

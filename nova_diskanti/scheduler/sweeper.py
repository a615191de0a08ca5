"""Removing the allocations of requests whose answer never reached the conductor.

Their scheduler was killed, or its answer was lost, or it could not reach Placement
to release them. Any process can do this for any other. The conductor does it
itself for a resize and for a cold or live migration.
"""

import datetime
from typing import Any

from oslo_log import log as logging
from oslo_utils import timeutils

from nova_diskanti.cloud import outage
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import consumers
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.scheduling import failed_requests

LOG = logging.getLogger(__name__)

#: How far back a new process looks, for what was lost while none ran.
_LOOK_BACK = datetime.timedelta(hours=1)
#: A claim can be written just after its request has failed, and clocks differ.
_OVERLAP = datetime.timedelta(minutes=2)
#: A cell that hangs holds one of the workers that all cells share for this long.
_CELL_SECONDS = 20


class Sweeper:
    """Sweeps after builds, unshelves and evacuations, each cell on its own."""

    def __init__(self) -> None:
        self._first = timeutils.utcnow() - _LOOK_BACK
        self._since: dict[str, datetime.datetime] = {}

    def sweep(self) -> int:
        """Return how many allocations were removed."""
        started, removed = timeutils.utcnow(), 0
        cells = Cells(cell0=True)
        answers = cells.gather(self._suspects, _CELL_SECONDS)
        for name, error in cells.errors.items():
            LOG.warning(
                "Cannot check cell %s for the allocations of failed requests. This "
                "will be retried: %s",
                name,
                error,
            )
        for uuid, suspects in answers.items():
            # A build that reached the conductor twice can be in two cells.
            cell_of = consumers.cells_of(suspects)
            failures = 0
            for instance in (i for i in cell_of if cell_of[i].uuid == uuid):
                try:
                    removed += _release(cell_of[instance], instance)
                except Exception as failure:
                    LOG.warning(
                        "Cannot check for or remove the allocation of a failed "
                        "request. This will be retried: %s",
                        failure,
                        instance_uuid=instance,
                    )
                    failures += 1
                    if not outage.is_up():
                        return removed
            if not failures:
                self._since[uuid] = started - _OVERLAP
        return removed

    def _suspects(self, context: Any) -> set[str]:
        since = self._since.get(context.cell_uuid, self._first)
        oldest = timeutils.utcnow(with_timezone=True) - _LOOK_BACK
        return failed_requests.suspects(context, since, oldest)


def _release(cell: Any, uuid: str) -> bool:
    """Remove what an instance should not hold, and say whether there was any.

    Placement is read before Nova, which records an operation before it claims. So a
    new claim is either seen with its operation, or changes the consumer's generation.
    """
    placement = Placement()
    consumer = placement.consumer(uuid)
    if not (held := consumer["allocations"]):
        return False
    if not (leaked := failed_requests.leaked(cell, uuid, held)):
        return False
    kept = {provider: held[provider] for provider in held.keys() - leaked}
    placement.rewrite({uuid: consumer | {"allocations": kept}})
    LOG.warning(
        "Removed the allocation that a failed request left. No action is needed.",
        instance_uuid=uuid,
    )
    return True

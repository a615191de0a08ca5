"""The recent flavor mix, from which small batches get their forecast."""

import threading
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from nova import context as nova_context
from nova import exception, objects
from nova.compute import vm_states
from nova.scheduler import utils
from oslo_log import log as logging

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.providers import as_flavor
from nova_diskanti.engine import History
from nova_diskanti.model import Flavor

LOG = logging.getLogger(__name__)


class Arrivals:
    """The history of flavors, rebuilt from Nova's databases after a restart.

    A forecast is only advice. So no request waits for the history to be rebuilt,
    and a cell that does not answer is left out of it.
    """

    def __init__(self) -> None:
        self.history = History()

    def start_loading(self) -> None:
        threading.Thread(target=self._load, name="history", daemon=True).start()

    def _load(self) -> None:
        try:
            cells = nova_context.scatter_gather_skip_cell0(
                nova_context.get_admin_context(), _newest
            )
        except Exception:
            LOG.exception(
                "Cannot list the cells, so the flavor forecast starts empty. It "
                "fills as requests arrive; no action is needed."
            )
            return
        found = []
        for cell, answer in cells.items():
            if nova_context.is_cell_failure_sentinel(answer):
                LOG.warning(
                    "Cell %s did not answer, so the flavor forecast starts without "
                    "its servers. The forecast needs no action.",
                    cell,
                )
            else:
                found += answer
        if found:
            # Replaced whole, as a batch may be reading the old one.
            found.sort(key=lambda arrival: arrival[0])
            self.history = History(flavor for _, flavor in found)
        LOG.info("The flavor forecast starts from %d servers.", len(found))


def _newest(context: Any) -> list[tuple[datetime, Flavor]]:
    """Return the creation time and flavor of a cell's newest active instances."""
    instances = objects.InstanceList.get_by_filters(
        context,
        {"deleted": False, "vm_state": vm_states.ACTIVE},
        limit=History.LENGTH,
        expected_attrs=["flavor"],
    )
    return list(_flavors(context, instances))


def _flavors(context: Any, instances: Any) -> Iterator[tuple[datetime, Flavor]]:
    by_instance = objects.BlockDeviceMappingList.bdms_by_instance_uuid(
        context, [instance.uuid for instance in instances]
    )
    for instance in instances:
        mappings = by_instance.get(instance.uuid, ())
        is_bfv = any(mapping.is_root and mapping.is_volume for mapping in mappings)
        try:
            layout = disks.layout(instance.flavor, mappings, is_bfv=is_bfv)
            spec = objects.RequestSpec(flavor=instance.flavor, is_bfv=is_bfv)
            amounts = utils.ResourceRequest.from_request_spec(spec).merged_resources()
        except (disks.InvalidLayout, exception.NovaException):
            # It would be refused today, so no more like it are to be expected.
            continue
        yield instance.created_at, as_flavor(amounts, layout.sizes)

"""The recent flavor mix, from which small batches get their forecast."""

import threading
from collections.abc import Iterable, Iterator

from nova import exception
from oslo_log import log as logging

from nova_diskanti.cloud import resource_requests
from nova_diskanti.collector import nova_db, problem
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.records import Server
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
            cells = Cells()
        except Exception:
            LOG.exception(
                "Cannot list the cells, so the flavor forecast starts empty. It "
                "fills as requests arrive; no action is needed."
            )
            return
        found = list(_flavors(nova_db.newest_servers(cells, History.LENGTH)))
        for name in cells.errors:
            LOG.warning(
                "Cell %s did not answer, so the flavor forecast starts without its "
                "servers. The forecast needs no action.",
                name,
            )
        if found:
            # Replaced whole, as a batch may be reading the old one.
            self.history = History(found)
        LOG.info("The flavor forecast starts from %d servers.", len(found))


def _flavors(servers: Iterable[Server]) -> Iterator[Flavor]:
    """Leave out those that would be refused today, as no more are to be expected."""
    for server in (one for one in servers if one.layout):
        try:
            amounts = resource_requests.of_flavor(server.flavor, server.volume_backed)
        except exception.NovaException:
            continue
        yield problem.flavor(amounts[0], server.disks.needs)

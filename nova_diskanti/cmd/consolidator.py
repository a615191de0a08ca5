"""nova-diskanti-consolidator, which runs consolidation passes on a schedule."""

import sys

from oslo_config import cfg

from nova_diskanti.cloud import startup
from nova_diskanti.exception import DiskantiError


def main() -> None:
    try:
        startup.configure((), sys.argv[1:])
    except DiskantiError as error:
        sys.exit(f"nova-diskanti-consolidator: {error}")

    from oslo_log import log as logging
    from oslo_service import service

    from nova_diskanti.consolidator.service import Consolidator

    logging.setup(cfg.CONF, "nova")
    try:
        consolidator = Consolidator()
    except (DiskantiError, cfg.Error) as error:
        sys.exit(f"nova.conf, section [diskanti_consolidator]: {error}")
    sys.exit(service.launch(cfg.CONF, consolidator, restart_method="mutate").wait())

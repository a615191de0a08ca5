"""nova-diskanti-status, which names what is misconfigured and the fix."""

import logging
import os
import sys
import warnings

from oslo_config import cfg

from nova_diskanti.cloud import startup
from nova_diskanti.exception import DiskantiError

#: oslo.upgradecheck's status for checks that could not be run.
_NOT_RUN = 255


def main() -> None:
    status = _run()
    sys.stdout.flush()
    # A client that is still retrying in its thread would hold up a normal exit.
    os._exit(status)


def _run() -> int:
    # The rows give each cause once. Nova's libraries would add theirs at every retry.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")
    try:
        startup.use_threads()

        from oslo_upgradecheck import upgradecheck

        from nova_diskanti.status import checks

        cfg.CONF.register_cli_opt(checks.TIMEOUT)
        upgradecheck.register_cli_options(cfg.CONF, checks.Checks())
        for group in ("api_database", "database"):
            cfg.CONF.set_override("max_retries", 0, group)
        startup.configure((), sys.argv[1:], any_release=True)
    except DiskantiError as error:
        print(f"nova-diskanti-status: {error}", file=sys.stderr)
        return _NOT_RUN
    # upgradecheck reads --json here. Its main() would set this, but not start Nova.
    upgradecheck.CONF = cfg.CONF
    return upgradecheck.run(cfg.CONF)

"""The rows of ``nova-diskanti-status upgrade check``."""

from collections.abc import Callable, Iterable

import nova.conf
from oslo_config import cfg
from oslo_upgradecheck import upgradecheck

from nova_diskanti.status import (
    drives,
    finding,
    fit,
    flavors,
    install,
    racks,
    schedulers,
)
from nova_diskanti.status.reading import Reading

CONF = nova.conf.CONF

Check = Callable[[Reading], Iterable[finding.Finding]]

CHECKS: dict[str, Check] = {
    "Nova release": install.nova_release,
    "Options": install.options,
    "Solver": install.solver,
    "Solve deadline": install.deadline,
    "Filter and weigher": schedulers.filter_and_weigher,
    "Weighers": schedulers.weighers,
    "Running schedulers": schedulers.running,
    "Flavor extra specs": flavors.extra_specs,
    "Aggregate metadata": flavors.aggregate_metadata,
    "Racks and zones": racks.check,
    "Image back ends": flavors.image_back_ends,
    "Closed drives": drives.check,
    "Flavors fit a host": fit.check,
    "Local block devices": flavors.local_disks,
}

TIMEOUT = cfg.FloatOpt(
    "check-timeout",
    default=30,
    min=0.1,
    max=3600,
    metavar="SECONDS",
    help="How long to wait for each answer of a database, Placement, a scheduler "
    "or the solver.",
)


class Checks(upgradecheck.UpgradeCommands):
    def _row(self, check: Check) -> upgradecheck.Result:
        return finding.result(check(self._reading))

    def check(self) -> upgradecheck.Code:
        self._reading = Reading(CONF.check_timeout)
        self._upgrade_checks = tuple(
            (name, (Checks._row, {"check": check})) for name, check in CHECKS.items()
        )
        return super().check()

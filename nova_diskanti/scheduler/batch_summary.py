"""What a batch has done, as its line in the log and in the metrics."""

from collections.abc import Collection

import os_resource_classes as orc
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.copy_planner import CopyPlanner
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.tentative_plan import Pick

LOG = logging.getLogger(__name__)


class Summary:
    def __init__(
        self, metrics: Metrics, solving: Solving, copy: CopyPlanner | None
    ) -> None:
        self._metrics = metrics
        self._solving = solving
        self._copy = copy
        self._placed = 0
        self._cost = 0.0
        self._opened: set[str] = set()
        self._conflicts = 0
        self._lost_claims = 0

    def add_conflict(self) -> None:
        self._conflicts += 1
        self._metrics.conflicts.inc()

    def add_lost_claims(self, count: int) -> None:
        self._lost_claims += count
        self._metrics.lost_claims.inc(count)

    def add(self, candidates: Candidates, pick: Pick) -> None:
        self._placed += 1
        cost, per_vcpu = candidates.costs(pick.node)
        self._cost += per_vcpu * allocations.totals(pick.allocation)[orc.VCPU]
        if not (candidates.providers.in_use(pick.node) or pick.node in self._opened):
            self._opened.add(pick.node)
            self._cost += cost

    def report(self, answered: Collection[Request], seconds: float) -> None:
        metrics, solving = self._metrics, self._solving
        size = sum(len(request.instances) for request in answered)
        metrics.batch_size.observe(size)
        metrics.batch_seconds.observe(seconds)
        metrics.fallbacks.inc(solving.fell_back)
        if solving.count:
            metrics.solve_seconds.observe(solving.seconds)
            metrics.gap.observe(solving.gap)
        LOG.info(
            "Batch: requests=%(requests)d size=%(size)d placed=%(placed)d "
            "new_hosts=%(new_hosts)d cost=%(cost).10g gap=%(gap).2f%% "
            "time=%(time).3fs solve_time=%(solve_time).3fs solves=%(solves)d "
            "conflicts=%(conflicts)d driver=%(driver)s overruled=%(overruled)d "
            "lost_claims=%(lost_claims)d reading=%(reading)s",
            {
                "requests": len(answered),
                "size": size,
                "placed": self._placed,
                "new_hosts": len(self._opened),
                "cost": self._cost,
                "gap": 100 * solving.gap,
                "time": seconds,
                "solve_time": solving.seconds,
                "solves": solving.count,
                "conflicts": self._conflicts,
                "driver": solving.driver,
                "overruled": self._copy.overruled if self._copy else 0,
                "lost_claims": self._lost_claims,
                "reading": "copy" if self._copy else "whole",
            },
        )

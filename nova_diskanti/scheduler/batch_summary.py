"""What a batch has done, as its line in the log and in the metrics."""

from collections.abc import Collection

import os_resource_classes as orc
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.solving import Solving
from nova_diskanti.scheduler.tentative_plan import Pick

LOG = logging.getLogger(__name__)


class Summary:
    def __init__(self, metrics: Metrics, solving: Solving) -> None:
        self._metrics = metrics
        self._solving = solving
        self._placed = 0
        self._cost = 0.0
        self._opened: set[str] = set()
        self.conflicts = 0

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
        metrics.conflicts.inc(self.conflicts)
        metrics.fallbacks.inc(solving.fell_back)
        if solving.count:
            metrics.solve_seconds.observe(solving.seconds)
            metrics.gap.observe(solving.gap)
        LOG.info(
            "Batch: requests=%(requests)d size=%(size)d placed=%(placed)d "
            "new_hosts=%(new_hosts)d cost=%(cost).10g gap=%(gap).2f%% "
            "time=%(time).3fs solve_time=%(solve_time).3fs solves=%(solves)d "
            "conflicts=%(conflicts)d driver=%(driver)s",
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
                "conflicts": self.conflicts,
                "driver": solving.driver,
            },
        )

"""The solves of one batch: one time budget, and the greedy plan to fall back on."""

import time

import nova.conf
from nova import monkey_patch
from oslo_log import log as logging

from nova_diskanti import engine
from nova_diskanti.engine.online.penalties import Penalties, apply_penalties
from nova_diskanti.model import Ledger, Plan, Problem
from nova_diskanti.scheduler.worker import Job, Worker, WorkerFailed

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


class Solving:
    """Once the worker has failed a batch, the rest of that batch is greedy."""

    def __init__(self, worker: Worker, history: engine.History) -> None:
        self._worker = worker
        self._history = history
        self.driver: str = CONF.diskanti.driver
        self.fell_back = False
        self.count = 0
        self.seconds = 0.0
        #: The largest share of the cost a solve added that it might have saved.
        #: A plan that follows the forecast has no bound, so its share is 1.
        self.gap = 0.0

    def forecast_size(self, instances: int) -> int:
        """Return for how many more instances a batch of this size may keep places."""
        horizon = self._history.horizon
        ahead = self.driver == "comb" and not self._worker.churning
        return int(horizon) if ahead and instances <= horizon else 0

    def solve(
        self, problem: Problem, penalties: Penalties, freed_vcpus: int | None = None
    ) -> Plan:
        started = time.monotonic()
        plan = None
        if not self.fell_back:
            deadline = started + CONF.diskanti.solve_deadline - self.seconds
            solver = CONF.diskanti.solver
            job = Job(
                problem,
                self._history,
                self.driver,
                solver,
                deadline,
                penalties,
                freed_vcpus,
            )
            LOG.debug("Solving for %d hosts", len(problem.hosts))
            try:
                plan = self._worker.solve(job, CONF.diskanti.solve_grace)
            except WorkerFailed as error:
                LOG.warning(
                    "Falling back to the greedy plan for this batch, which may cost "
                    "more. If this recurs, run `nova-diskanti-status upgrade check`. "
                    "Driver %s gave no plan: %s",
                    self.driver,
                    error,
                )
                self.driver, self.fell_back = "greedy", True
        plan = plan or apply_penalties(problem, _greedy(problem), penalties)
        self.count += 1
        self.seconds += time.monotonic() - started
        if plan.gap and (added := plan.cost - Ledger(problem).cost) > 0:
            self.gap = max(self.gap, min(1.0, (plan.cost - plan.bound) / added))
        return plan


def _greedy(problem: Problem) -> Plan:
    """Solve in this process, which needs nothing that may just have failed."""
    if monkey_patch.is_patched():
        from eventlet import tpool

        return tpool.execute(engine.solve, problem, engine.Stop(), driver="greedy")
    return engine.solve(problem, engine.Stop(), driver="greedy")

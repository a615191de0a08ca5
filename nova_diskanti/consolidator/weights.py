"""Keeping a pass from moving servers to hosts that the weighers would avoid.

A pass names each destination, so the scheduler has nothing left to weigh.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from oslo_log import log as logging

from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.model import Consolidation, Instance, Problem
from nova_diskanti.scheduler import weighing

LOG = logging.getLogger(__name__)

_OUTWEIGHED = "every other host that may take it has a lower weight than its own"


class Shortfalls:
    """For each server, how far each node's weight is below the best, by node UUID.

    The unit is the cost of the most costly host, so no saving makes up for more than 1.
    """

    def __init__(self, weighers: Sequence[Any], states: Mapping[str, Any]) -> None:
        self._weighers = weighers
        self._states = states
        self._tables: dict[tuple[str, str | None], dict[str, float]] = {}
        self.by_server: dict[str, Mapping[str, float]] = {}

    def add(self, kind: str, spec: Any, allowed: Collection[str], source: str) -> None:
        """Weigh a server's source and destinations, once for servers that are alike."""
        key = kind, None if source in allowed else source
        if key not in self._tables:
            hosts = [self._states[node] for node in {*allowed, source}]
            try:
                weights = weighing.weigh(self._weighers, hosts, spec)
                penalties = weighing.penalties(weights, (), scale=1)
                self._tables[key] = {n: one.cost for n, one in penalties.items()}
            except Exception:
                LOG.exception(
                    "A weigher raised, so only a drain moves the server.",
                    instance_uuid=spec.instance_uuid,
                )
                self._tables[key] = {}
        self.by_server[spec.instance_uuid] = self._tables[key]


def restricted(
    cloud: Reading, problem: Problem, limits: Mapping[str, float] | None = None
) -> Problem:
    """Confine each server to hosts that weigh about as much as its own, or more.

    ``limits`` has another greatest shortfall for some. A server that could not be
    weighed stays, unless its limit is infinite.
    """
    names = {name: node.uuid for name, node in cloud.nodes.items()}
    sets: dict[tuple[int, frozenset[str], float], frozenset[str]] = {}

    def restrict(one: Instance) -> Instance:
        table = cloud.shortfalls.get(one.name)
        if table is None or not (one.movable and one.hosts):
            return one
        limit = (limits or {}).get(one.name, table.get(names[one.host], 0) + 1)
        key = id(table), one.hosts, limit
        if key not in sets:
            near = (h for h in one.hosts if table.get(names[h], math.inf) <= limit)
            sets[key] = frozenset(near)
        if sets[key] <= {one.host} and not one.hosts <= {one.host}:
            why = _OUTWEIGHED if table else "a weigher failed; the log has the cause"
            return dataclasses.replace(one, movable=False, why=why)
        return dataclasses.replace(one, hosts=sets[key])

    instances = tuple(map(restrict, problem.instances))
    return dataclasses.replace(problem, instances=instances)


def drain(
    cloud: Reading,
    problem: Problem,
    host: str,
    solve: Callable[[Problem], Consolidation],
) -> Consolidation:
    """Drain to the hosts of the best weight, and to worse ones what has to stay."""
    steps = {
        one.name: _steps(cloud, one)
        for one in problem.instances
        if one.host == host and one.name in cloud.shortfalls
    }
    while True:
        limits = {name: left[0] for name, left in steps.items()}
        plan = solve(restricted(cloud, problem, limits))
        staying = [steps.get(stay.instance, []) for stay in plan.stays]
        if not (widened := [left for left in staying if len(left) > 1]):
            return plan
        for left in widened:
            del left[0]


def _steps(cloud: Reading, server: Instance) -> list[float]:
    """Return ever wider limits, each with twice as many weights as the last."""
    table = cloud.shortfalls[server.name]
    others = (server.hosts or frozenset()) - {server.host}
    levels = sorted({table.get(cloud.nodes[name].uuid, math.inf) for name in others})
    doubling = (levels[2**n - 1] + 1 for n in range(len(levels).bit_length()))
    return [*(limit for limit in doubling if limit < levels[-1]), math.inf]

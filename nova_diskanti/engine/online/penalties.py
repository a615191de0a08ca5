"""Moving a plan's instances to hosts that their requests prefer, if the total falls.

Drivers see cost alone, so hosts that differ only in a penalty stay interchangeable
for them. Their plan is improved afterwards, by moves that are each a gain. For one
instance that finds the best host. For several it is a heuristic.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nova_diskanti.engine import plans
from nova_diskanti.model import Instance, Ledger, Plan, Problem, check
from nova_diskanti.model.check import as_instance


class Penalty(NamedTuple):
    """How much worse a host is, for one instance, than the best for its request.

    ``cost`` is in the unit of the hosts' costs, and ``rank`` breaks ties.
    """

    cost: float = 0
    rank: int = 0


#: By the index of a request, the penalty of each of its hosts. A request that is
#: left out has no preference.
Penalties = Mapping[int, Mapping[str, Penalty]]

_NONE = Penalty()


def apply_penalties(problem: Problem, plan: Plan, penalties: Penalties | None) -> Plan:
    """Return a plan of the same requests whose cost plus penalties is no higher.

    Its ``cost`` and ``bound`` are still those of the hosts, without penalties.
    """
    if not penalties:
        return plan
    current = _Placements(problem, plan, penalties)
    together = defaultdict(list)
    for placement in plan.placements:
        together[placement.host].append(placement.instance)
    # A host's cost is saved only if all its new instances leave.
    for names in together.values():
        if len(names) > 1:
            current.improve(names)
    for placement in plan.placements:
        current.improve([placement.instance])

    placements = tuple(current.placements.values())
    if placements == plan.placements:
        return plan
    cost = current.ledger.cost
    moved = plans.assemble(problem, placements, plan.unplaced, cost, plan.bound)
    check(problem, moved)
    return moved


class _Placements:
    """A plan's placements by instance name, and a ledger that includes them."""

    def __init__(self, problem: Problem, plan: Plan, penalties: Penalties) -> None:
        self._problem = problem
        self._penalties = penalties
        self.placements = {p.instance: p for p in plan.placements}
        self.ledger = Ledger(problem)
        for placement in plan.placements:
            self.ledger.adopt(as_instance(problem, placement))

    def improve(self, names: Sequence[str]) -> None:
        """Move instances of one host to the best host that they prefer, if any."""
        moving = [self.placements[name] for name in names]
        source = moving[0].host
        tables = [table for p in moving if (table := self._penalties.get(p.request))]
        if (now := _total(tables, source)) == _NONE:
            return
        requests = [self._problem.requests[p.request] for p in moving]
        vcpus = sum(self._problem.flavors[r.flavor].vcpus for r in requests)
        limits = {r.hosts for r in requests if r.hosts is not None}
        allowed = set(tables[0]).intersection(*limits)
        better = {h: p for h in allowed if (p := _total(tables, h)) < now}

        def score(name: str, penalty: Penalty) -> tuple[float, bool, int]:
            host, idle = self._problem.hosts[name], not self.ledger.in_use(name)
            added = host.cost * idle + host.cost_per_vcpu * vcpus
            return added + penalty.cost, idle, penalty.rank

        instances = [as_instance(self._problem, placement) for placement in moving]
        for instance in instances:
            self.ledger.remove(instance)
        to_beat = score(source, now)
        # Of equal hosts the fullest comes first, so that the emptiest can empty.
        targets = sorted(
            (found, self.ledger.free[name]["vcpus"], name)
            for name, penalty in better.items()
            if (found := score(name, penalty)) < to_beat
        )
        if not any(self._put(instances, name) for _, _, name in targets):
            for instance in instances:
                self.ledger.adopt(instance)

    def _put(self, instances: Sequence[Instance], host: str) -> bool:
        """Put all of the instances on a host, or none; return whether they fit."""
        added: list[Instance] = []
        for instance in instances:
            if (disks := self.ledger.drives_for(instance.flavor, host)) is not None:
                instance = dataclasses.replace(instance, host=host, disks=disks)
            if disks is None or self.ledger.objection(instance):
                for one in added:
                    self.ledger.remove(one)
                return False
            self.ledger.adopt(instance)
            added.append(instance)
        for one in added:
            self.placements[one.name] = dataclasses.replace(
                self.placements[one.name], host=host, disks=one.disks
            )
        return True


def _total(tables: Sequence[Mapping[str, Penalty]], host: str) -> Penalty:
    cost, rank = 0.0, 0
    for table in tables:
        penalty = table[host]
        cost, rank = cost + penalty.cost, rank + penalty.rank
    return Penalty(cost, rank)

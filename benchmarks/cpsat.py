"""Put a problem to CP-SAT as well as a practitioner would, and read its answer."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks.ffd import Kind, by_kind, fit
from benchmarks.generate import Document
from nova_diskanti.engine.packing import drives
from nova_diskanti.model import (
    Across,
    Instance,
    Ledger,
    Placement,
    Plan,
    Policy,
    Problem,
    Status,
)


def question(problem: Problem, start: Plan) -> Document:
    """Return the model's data, with ``start`` as a hint where it is complete.

    Hosts that are alike are opened in order, and no more of them are offered than
    the cost of ``start`` would pay for.
    """
    _refuse_unmodelled(problem)
    ledger, kinds = Ledger(problem), by_kind(problem)
    numbers = {kind: number for number, kind in enumerate(kinds)}
    hints: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    for placement in start.placements:
        request = problem.requests[placement.request]
        kind = numbers[request.flavor, request.group]
        hints[placement.host][kind].append(placement.disks)
    budget = math.inf if start.unplaced else start.cost - ledger.cost

    alike = defaultdict(list)
    for name, host in problem.hosts.items():
        shape = (*host.amounts.items(), *host.drives, host.flavors, host.enabled)
        alike[name if ledger.in_use(name) else (host.cost, shape)].append(name)
    hosts = []
    for names in alike.values():
        first = names[0]
        cost, in_use = problem.hosts[first].cost, ledger.in_use(first)
        most = {
            numbers[kind]: _most(ledger, kind, first, len(requests))
            for kind, requests in kinds.items()
            if fit(ledger, "", kind, first)
        }
        names.sort(key=lambda name: name not in hints)
        hosts += [
            {
                "name": name,
                "cost": cost,
                "in_use": in_use,
                "like_previous": rank > 0,
                "free": ledger.free[name] | _group_room(ledger, name),
                "drives": [
                    ledger.drive(name, k) for k in range(len(ledger.drives[name]))
                ],
                "most": most,
                "hint": hints.get(name, {}),
            }
            for rank, name in enumerate(names)
            if most and (in_use or (rank + 1) * cost <= budget)
        ]
    return {
        "hinted": not start.unplaced,
        "hosts": hosts,
        "kinds": [
            {
                "amounts": problem.flavors[flavor].amounts
                | ({} if group is None else {f"group {group}": 1}),
                "disks": problem.flavors[flavor].disks,
                "count": len(requests),
            }
            for (flavor, group), requests in kinds.items()
        ],
    }


def plan(problem: Problem, answer: Document) -> Plan:
    """Turn CP-SAT's counts into placements, so that they can be checked."""
    ledger, kinds = Ledger(problem), list(by_kind(problem).items())
    bound = ledger.cost + answer["bound"]
    placements: list[Placement] = []
    for host, number, count, spread in answer["loads"]:
        (flavor, group), requests = kinds[number]
        counts = {int(first): row for first, row in spread.items()}
        wanted = problem.flavors[flavor].disks
        for disks in layouts(tuple(map(wanted.index, wanted)), count, counts):
            name = f"new-{len(placements)}"
            ledger.add(Instance(name, flavor, host, disks, group))
            placements.append(Placement(name, requests.pop(), host, disks))
    status = Status.OPTIMAL if bound >= ledger.cost else Status.FEASIBLE
    return Plan(status, ledger.cost, min(bound, ledger.cost), tuple(placements))


def layouts(
    keys: tuple[int, ...], count: int, spread: dict[int, list[int]]
) -> list[tuple[int, ...]]:
    """Split disks counted by drive into ``count`` instances' drives.

    ``keys`` has an entry of ``spread`` for each disk, the same one for equal disks.
    """
    if not keys:
        return [()] * count
    width = len(spread[keys[0]])
    pools = {key: np.repeat(np.arange(width), row) for key, row in spread.items()}
    uses = []
    for key in keys:
        uses.append(np.bincount(pools[key][:count], minlength=width))
        pools[key] = pools[key][count:]
    return [tuple(layout) for layout in drives.split(np.array(uses), count)]


def _most(ledger: Ledger, kind: Kind, host: str, wanted: int) -> int:
    flavor, group = kind
    limits = [wanted] + [
        ledger.free[host][resource] // amount
        for resource, amount in ledger.problem.flavors[flavor].amounts.items()
        if amount
    ]
    if group is not None:
        allowed = ledger.problem.groups[group].max_per_host
        limits.append(allowed - ledger.members[group][host])
    return min(limits)


def _group_room(ledger: Ledger, host: str) -> dict[str, int]:
    """Anti-affinity is a resource of which each member takes one."""
    return {
        f"group {name}": group.max_per_host - ledger.members[name][host]
        for name, group in ledger.problem.groups.items()
    }


def _refuse_unmodelled(problem: Problem) -> None:
    if (
        any(host.cost_per_vcpu for host in problem.hosts.values())
        or any(request.hosts is not None for request in problem.requests)
        or any(group.policy is Policy.AFFINITY for group in problem.groups.values())
        or any(group.across is not Across.HOST for group in problem.groups.values())
    ):
        raise ValueError(
            "the CP-SAT model has no load cost, named hosts, affinity or racks"
        )

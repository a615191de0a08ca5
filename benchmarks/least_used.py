"""Consolidation by emptying the least-used host. It shares no code with the engine.

Unlike the usual greedy consolidator it knows of drives and groups, so that its
plans are valid.
"""

import dataclasses

from benchmarks.ffd import fit
from nova_diskanti.model import Consolidation, Instance, Ledger, Move, Problem, Status


def empty_least_used(problem: Problem) -> Consolidation:
    """Try each host once, the least used first, and empty it wholly or not at all."""
    ledger = Ledger(problem)
    before = ledger.cost
    held: dict[str, list[Instance]] = {}
    for instance in problem.instances:
        held.setdefault(instance.host, []).append(instance)

    def use(host: str) -> float:
        return 1 - ledger.free[host]["vcpus"] / problem.hosts[host].vcpus

    untried, moves = dict.fromkeys(held), []
    while untried:
        source = min(untried, key=use)
        del untried[source]
        targets = sorted((h for h in held if h != source), key=use, reverse=True)
        if copies := _rehouse(ledger, held[source], targets):
            for instance in held.pop(source):
                ledger.remove(instance)
            for copy in copies:
                held[copy.host].append(copy)
                moves.append(Move(copy.name, source, copy.host, copy.disks))
    return Consolidation(Status.FEASIBLE, before, ledger.cost, 0, tuple(moves))


def _rehouse(
    ledger: Ledger, instances: list[Instance], targets: list[str]
) -> list[Instance]:
    """Place all the instances or none, largest first, each on the first that fits."""
    flavors, copies = ledger.problem.flavors, list[Instance]()
    for instance in sorted(instances, key=lambda i: -flavors[i.flavor].vcpus):
        kind = instance.flavor, instance.group
        fits = (fit(ledger, instance.name, kind, host) for host in targets)
        found = next(filter(None, fits), None) if instance.movable else None
        if found is None:
            for copy in copies:
                ledger.remove(copy)
            return []
        ledger.add(found)
        copies.append(dataclasses.replace(instance, host=found.host, disks=found.disks))
    return copies

"""A model of the cloud on which moves are tried and undone."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from nova_diskanti.engine.arrays import Floats
from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model import Instance, Ledger, Limits, Move, Policy, Problem, Request
from nova_diskanti.model.moves import kept_free
from nova_diskanti.model.problem import Shape
from nova_diskanti.model.spread import on_emptiest

#: Cost plus ``min_gain`` for each move, then moves, then GB. Lower is better.
Rank = tuple[float, int, int]


class SimulatedCloud:
    """The ledger checks every move, so ``moves`` is always a valid plan."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.limits = problem, limits
        self.ledger = Ledger(problem)
        self.cost = self.ledger.cost
        self.moves: list[Move] = []
        self.copied_gb = 0
        #: The hosts in scope, and what is on each.
        self.by_host: dict[str, dict[str, Instance]] = {
            host: {}
            for host in problem.hosts
            if limits.scope is None or host in limits.scope
        }
        for instance in problem.instances:
            if instance.host in self.by_host:
                self.by_host[instance.host][instance.name] = instance
        self.targets = [host for host in self.by_host if problem.hosts[host].enabled]
        #: For each instance that has any, those that it may not join on a host.
        self.apart: dict[str, set[str]] = {}
        for one, other in limits.apart:
            self.apart.setdefault(one, set()).add(other)
            self.apart.setdefault(other, set()).add(one)
        self._before: list[tuple[Instance, float]] = []
        resources = {r for flavor in problem.flavors.values() for r in flavor.amounts}
        self._resources = sorted(resources)
        self._volumes = {name: self._volume(f) for name, f in problem.flavors.items()}
        self.capacity = {h: self._volume(problem.hosts[h]) for h in self.by_host}
        self.vcpus = self._resources.index("vcpus") if self._resources else 0

    def _volume(self, shape: Shape) -> Floats:
        amounts = shape.amounts
        sizes = [amounts.get(resource, 0) for resource in self._resources]
        return np.array([*sizes, sum(shape.disks_gb)], float)

    def on(self, host: str) -> Iterable[Instance]:
        return self.by_host[host].values()

    def load(self, host: str) -> Floats:
        volumes = (self._volumes[instance.flavor] for instance in self.on(host))
        return sum(volumes, 0 * self.capacity[host])

    def gb(self, instance: Instance) -> int:
        return sum(self.problem.flavors[instance.flavor].disks_gb)

    def largest_first(self, instances: Iterable[Instance]) -> list[Instance]:
        def size(instance: Instance) -> tuple[int, int, int, str]:
            flavor = self.problem.flavors[instance.flavor]
            return -flavor.vcpus, -flavor.ram_mb, -self.gb(instance), instance.name

        return sorted(instances, key=size)

    def migration_blocker(self, instance: Instance) -> str | None:
        """Return why an instance may not move, or None if it may."""
        if not instance.movable:
            return instance.why or "it is not movable"
        group = self.problem.groups.get(instance.group or "")
        if group and group.policy is Policy.AFFINITY:
            return f"a move would split affinity group {group.name}"
        if instance.hosts is not None and instance.hosts <= {instance.host}:
            return "no other host may take it"
        return None

    def movable(self, instances: Iterable[Instance]) -> list[Instance]:
        return [one for one in instances if not self.migration_blocker(one)]

    def can_be_emptied(self, host: str) -> bool:
        blockers = map(self.migration_blocker, self.on(host))
        return not (self.problem.hosts[host].occupied or any(blockers))

    def saving_per_move(self, host: str) -> float:
        return self.problem.hosts[host].cost / len(self.by_host[host])

    def fit(self, instance: Instance, host: str) -> tuple[int, ...] | None:
        """Return drives for an instance on another host, the emptiest, if it fits."""
        flavor = self.problem.flavors[instance.flavor]
        if flavor.vcpus > self.ledger.free[host]["vcpus"] or host == instance.host:
            return None
        disks = on_emptiest(flavor.disks_gb, self.ledger.drives[host])
        fits = disks is not None and self.allows(instance, host, disks)
        return disks if fits else None

    def allows(self, instance: Instance, host: str, disks: tuple[int, ...]) -> bool:
        if instance.hosts is not None and host not in instance.hosts:
            return False
        if self.must_stay_apart(instance, host):
            return False
        there = Instance(instance.name, instance.flavor, host, disks, instance.group)
        return not self.ledger.objection(there)

    def must_stay_apart(self, instance: Instance, host: str) -> bool:
        others = self.apart.get(instance.name)
        return bool(others and not others.isdisjoint(self.by_host[host]))

    def move(self, instance: Instance, target: str, disks: tuple[int, ...]) -> None:
        if self.must_stay_apart(instance, target):
            raise InvalidPlan(
                f"instance {instance.name} must stay apart from one on host {target}"
            )
        move = Move(instance.name, instance.host, target, disks)
        before = self.ledger.cost_of(move.source) + self.ledger.cost_of(target)
        self.by_host[target][instance.name] = self.ledger.move(instance, move)
        del self.by_host[move.source][instance.name]
        self.moves.append(move)
        self._before.append((instance, self.cost))
        after = self.ledger.cost_of(move.source) + self.ledger.cost_of(target)
        self.cost += after - before
        self.copied_gb += self.gb(instance)

    def redo(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self.move(self.by_host[move.source][move.instance], move.target, move.disks)

    def undo(self, length: int) -> list[Move]:
        """Undo, and return, all but the first ``length`` moves."""
        undone = self.moves[length:]
        while len(self.moves) > length:
            move, (instance, self.cost) = self.moves.pop(), self._before.pop()
            self.ledger.remove(self.by_host[move.target].pop(instance.name))
            self.ledger.adopt(instance)
            self.by_host[move.source][instance.name] = instance
            self.copied_gb -= self.gb(instance)
        return undone

    @property
    def rank(self) -> Rank:
        # Just under ``min_gain``, so that a move which brings exactly that counts.
        move_cost = self.limits.min_gain * (1 - 1e-6) * len(self.moves)
        return float(f"{self.cost + move_cost:.11e}"), len(self.moves), self.copied_gb

    @property
    def within_budget(self) -> bool:
        most_moves, most_gb = self.limits.max_moves, self.limits.max_gb
        return (most_moves is None or len(self.moves) <= most_moves) and (
            most_gb is None or self.copied_gb <= most_gb
        )

    def beats(self, rank: Rank) -> bool:
        """Return whether the moves keep to the limits and improve on ``rank``."""
        return self.rank < rank and self.within_budget and self._has_headroom()

    def _has_headroom(self) -> bool:
        limits = self.limits
        if not (limits.headroom or limits.spare_hosts):
            return True
        hosts = [host for host in self.targets if self.ledger.in_use(host)]
        if not hosts:
            return True
        capacity = np.array([self.capacity[host] for host in hosts])
        free = capacity.sum(axis=0) - np.sum([self.load(h) for h in hosts], axis=0)
        wanted = [kept_free(limits, sizes) for sizes in capacity.T.tolist()]
        return bool((free + 1e-6 >= wanted).all())

    def instances(self) -> Iterator[Instance]:
        return (instance for host in self.by_host for instance in self.on(host))

    def batch(self, requests: Iterable[Request], targets: frozenset[str]) -> Problem:
        """Return the problem of placing requests in what ``targets`` have free now."""
        now = self.ledger.remaining()
        hosts = {name: host for name, host in now.hosts.items() if name in targets}
        narrowed = tuple(
            dataclasses.replace(r, hosts=r.hosts and r.hosts & targets)
            for r in requests
        )
        return dataclasses.replace(now, hosts=hosts, requests=narrowed)


def request_for(instance: Instance) -> Request:
    return Request(instance.flavor, 1, instance.group, instance.hosts)

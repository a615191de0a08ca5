"""Moving one instance at a time, first moving others off its target if need be."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable

from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance


class LocalSearch:
    """Counts each host that it tries as a step, and ends when ``steps`` are used."""

    def __init__(self, cloud: SimulatedCloud, stop: Stop, steps: int = 400_000) -> None:
        self._cloud, self._stop, self._steps = cloud, stop, steps

    @property
    def exhausted(self) -> bool:
        return self._steps <= 0 or self._stop.expired

    def empty_least_used(self) -> None:
        """Empty the least-used hosts onto the most-used, displacing nothing."""
        untried = self._sources()
        while untried and not self.exhausted:
            untried.remove(source := min(untried, key=self._utilization))
            targets = self._in_use(source)
            self._empty(source, functools.partial(self._direct, targets=targets))

    def empty_costliest(self) -> None:
        """Empty each host where that lowers the cost, highest saving per move first."""
        cloud = self._cloud
        for source in sorted(self._sources(), key=cloud.saving_per_move, reverse=True):
            if not self.exhausted:
                max_cost = cloud.ledger.cost_of(source)
                self._empty(source, functools.partial(self.relocate, max_cost=max_cost))

    def _sources(self) -> list[str]:
        cloud = self._cloud
        loaded = (host for host, here in cloud.by_host.items() if here)
        return list(filter(cloud.can_be_emptied, loaded))

    def _empty(self, source: str, move: Callable[[Instance], bool]) -> None:
        cloud = self._cloud
        length, rank = len(cloud.moves), cloud.rank
        instances = cloud.largest_first(cloud.on(source))
        if not (all(map(move, instances)) and cloud.beats(rank)):
            cloud.undo(length)

    def _utilization(self, host: str) -> float:
        vcpus = self._cloud.problem.hosts[host].vcpus
        return 1 - self._cloud.ledger.free[host]["vcpus"] / max(vcpus, 1)

    def move_to_lower_rates(self) -> None:
        """Move single instances to hosts in use where their vCPUs cost less."""
        cloud, hosts = self._cloud, self._cloud.problem.hosts
        by_rate = sorted(cloud.targets, key=lambda host: hosts[host].cost_per_vcpu)
        rates = [hosts[host].cost_per_vcpu for host in by_rate]
        for instance in cloud.largest_first(cloud.movable(cloud.instances())):
            count = bisect.bisect_left(rates, hosts[instance.host].cost_per_vcpu)
            if not count or self.exhausted:
                continue
            length, rank = len(cloud.moves), cloud.rank
            self._direct(instance, filter(cloud.ledger.in_use, by_rate[:count]))
            if not cloud.beats(rank):
                cloud.undo(length)

    def relocate(self, instance: Instance, max_cost: float) -> bool:
        """Move an instance to a host in use, or else open one that costs less."""
        in_use = self._in_use(instance.host)
        return (
            self._direct(instance, in_use)
            or self._displacing(instance, in_use, depth=2)
            or self._direct(instance, self._idle(max_cost))
        )

    def move_off(self, instance: Instance) -> bool:
        """Move an instance anywhere, displacing others only if it fits no host."""
        in_use = self._in_use(instance.host)
        moved = self._direct(instance, in_use + self._idle(math.inf))
        return moved or self._displacing(instance, in_use, depth=2)

    def _idle(self, max_cost: float) -> list[str]:
        """Return the targets not in use that cost less, the cheapest first."""
        cloud, hosts = self._cloud, self._cloud.problem.hosts
        idle = (h for h in cloud.targets if not cloud.ledger.in_use(h))
        cheaper = (host for host in idle if hosts[host].cost < max_cost)
        return sorted(cheaper, key=lambda host: hosts[host].cost)

    def _in_use(self, source: str) -> list[str]:
        """Return the other targets that are in use, the fullest first."""
        ledger = self._cloud.ledger
        self._steps -= len(self._cloud.targets) // 4
        hosts = [h for h in self._cloud.targets if h != source and ledger.in_use(h)]
        return sorted(hosts, key=self._utilization, reverse=True)

    def _direct(self, instance: Instance, targets: Iterable[str]) -> bool:
        for target in targets:
            self._steps -= 1
            if (disks := self._cloud.fit(instance, target)) is not None:
                self._cloud.move(instance, target, disks)
                return True
        return False

    def _displacing(self, instance: Instance, targets: list[str], depth: int) -> bool:
        """Move one or two instances off a target, and this one into their place."""
        cloud, step_floor = self._cloud, self._steps - 20_000
        for level, size in itertools.product(range(depth), (1, 2)):
            for target in reversed(targets):
                movable = cloud.largest_first(cloud.movable(cloud.on(target)))
                for displaced in itertools.combinations(reversed(movable), size):
                    if self.exhausted or self._steps < step_floor:
                        return False
                    if not self._would_fit(instance, target, displaced):
                        continue
                    length = len(cloud.moves)
                    others = [host for host in targets if host != target]
                    if all(
                        self._direct(other, others)
                        or self._displacing(other, others, level)
                        for other in displaced
                    ) and self._direct(instance, [target]):
                        return True
                    cloud.undo(length)
        return False

    def _would_fit(
        self, instance: Instance, target: str, displaced: Collection[Instance]
    ) -> bool:
        self._steps -= 10
        with self._cloud.without(displaced):
            return self._cloud.fit(instance, target) is not None

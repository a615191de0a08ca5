"""One instance at a time, first moving others out of its way where need be."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable

from nova_diskanti.engine.migration.layout import Layout
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance


class Chains:
    """Every look at a host is a step, and there are only so many."""

    def __init__(self, layout: Layout, stop: Stop, steps: int = 400_000) -> None:
        self._layout, self._stop, self._steps = layout, stop, steps

    @property
    def spent(self) -> bool:
        return self._steps <= 0 or self._stop.expired

    def skim(self) -> None:
        """Empty the least-used hosts onto the most-used, displacing nothing."""
        untried = self._sources()
        while untried and not self.spent:
            untried.remove(source := min(untried, key=self._use))
            targets = self._in_use(source)
            self._empty(source, functools.partial(self._direct, targets=targets))

    def sweep(self) -> None:
        """Empty each host that is worth it, most saved for each move first."""
        layout, hosts = self._layout, self._layout.problem.hosts
        for source in sorted(
            self._sources(), key=lambda h: -hosts[h].cost / len(layout.on[h])
        ):
            if not self.spent:
                dearest = layout.ledger.cost_of(source)
                self._empty(source, functools.partial(self.relocate, dearest=dearest))

    def _sources(self) -> list[str]:
        layout = self._layout
        return [h for h, here in layout.on.items() if here and layout.can_be_emptied(h)]

    def _empty(self, source: str, move: Callable[[Instance], bool]) -> None:
        layout = self._layout
        length, rank = len(layout.moves), layout.rank
        instances = layout.largest_first(layout.on[source].values())
        if not (all(map(move, instances)) and layout.beats(rank)):
            layout.undo(length)

    def _use(self, host: str) -> float:
        vcpus = self._layout.problem.hosts[host].vcpus
        return 1 - self._layout.ledger.free[host]["vcpus"] / max(vcpus, 1)

    def follow_rates(self) -> None:
        """Move single instances to hosts in use where their vCPUs cost less."""
        layout, hosts = self._layout, self._layout.problem.hosts
        by_rate = sorted(layout.targets, key=lambda host: hosts[host].cost_per_vcpu)
        rates = [hosts[host].cost_per_vcpu for host in by_rate]
        for instance in layout.largest_first(layout.instances()):
            count = bisect.bisect_left(rates, hosts[instance.host].cost_per_vcpu)
            if not count or self.spent or layout.holds(instance):
                continue
            length, rank = len(layout.moves), layout.rank
            self._direct(instance, filter(layout.ledger.in_use, by_rate[:count]))
            if not layout.beats(rank):
                layout.undo(length)

    def relocate(self, instance: Instance, dearest: float) -> bool:
        """Move an instance to a host in use, or else open one that costs less."""
        in_use = self._in_use(instance.host)
        return (
            self._direct(instance, in_use)
            or self._displacing(instance, in_use, depth=2)
            or self._direct(instance, self._idle(dearest))
        )

    def move_off(self, instance: Instance) -> bool:
        """Move an instance anywhere, displacing others only if no host has room."""
        in_use = self._in_use(instance.host)
        return self._direct(
            instance, in_use + self._idle(math.inf)
        ) or self._displacing(instance, in_use, depth=2)

    def _idle(self, dearest: float) -> list[str]:
        """Return the targets not in use that cost less, the cheapest first."""
        layout, hosts = self._layout, self._layout.problem.hosts
        idle = (h for h in layout.targets if not layout.ledger.in_use(h))
        cheaper = (host for host in idle if hosts[host].cost < dearest)
        return sorted(cheaper, key=lambda host: hosts[host].cost)

    def _in_use(self, source: str) -> list[str]:
        """Return the other targets that are in use, the fullest first."""
        ledger = self._layout.ledger
        self._steps -= len(self._layout.targets) // 4
        hosts = [h for h in self._layout.targets if h != source and ledger.in_use(h)]
        return sorted(hosts, key=self._use, reverse=True)

    def _direct(self, instance: Instance, targets: Iterable[str]) -> bool:
        for target in targets:
            self._steps -= 1
            if (disks := self._layout.fit(instance, target)) is not None:
                self._layout.move(instance, target, disks)
                return True
        return False

    def _displacing(self, instance: Instance, targets: list[str], depth: int) -> bool:
        """Move one or two instances off a target, and this one into their place."""
        layout, allowance = self._layout, self._steps - 20_000
        for level, size in itertools.product(range(depth), (1, 2)):
            for target in reversed(targets):
                movable = [i for i in layout.on[target].values() if not layout.holds(i)]
                for evicted in itertools.combinations(
                    layout.largest_first(movable)[::-1], size
                ):
                    if self.spent or self._steps < allowance:
                        return False
                    if not self._would_fit(instance, target, evicted):
                        continue
                    length, others = (
                        len(layout.moves),
                        [t for t in targets if t != target],
                    )
                    if all(
                        self._direct(other, others)
                        or self._displacing(other, others, level)
                        for other in evicted
                    ) and self._direct(instance, [target]):
                        return True
                    layout.undo(length)
        return False

    def _would_fit(
        self, instance: Instance, target: str, evicted: Iterable[Instance]
    ) -> bool:
        self._steps -= 10
        ledger = self._layout.ledger
        for other in evicted:
            ledger.remove(other)
        fits = self._layout.fit(instance, target) is not None
        for other in evicted:
            ledger.adopt(other)
        return fits

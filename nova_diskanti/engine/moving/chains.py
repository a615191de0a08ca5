"""One instance at a time, first moving others out of its way where need be."""

import bisect
import itertools
from collections.abc import Collection, Iterable

from nova_diskanti.engine.moving.layout import Layout
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Instance


class Chains:
    """Every look at a host is a step, and there are only so many."""

    def __init__(self, layout: Layout, stop: Stop, steps: int = 400_000) -> None:
        self._layout, self._stop, self._steps = layout, stop, steps

    @property
    def spent(self) -> bool:
        return self._steps <= 0 or self._stop.expired

    def sweep(self) -> None:
        """Empty each host that is worth it, most saved for each move first."""
        layout, hosts = self._layout, self._layout.problem.hosts
        sources = [
            h for h, here in layout.on.items() if here and layout.can_be_emptied(h)
        ]
        for source in sorted(sources, key=lambda h: -hosts[h].cost / len(layout.on[h])):
            if self.spent:
                return
            length, rank = len(layout.moves), layout.rank
            instances = layout.largest_first(layout.on[source].values())
            dearest = layout.ledger.cost_of(source)
            emptied = all(self.relocate(i, {source}, dearest) for i in instances)
            if not (emptied and layout.beats(rank)):
                layout.undo(length)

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

    def relocate(
        self, instance: Instance, barred: Collection[str], dearest: float
    ) -> bool:
        """Move an instance to a host in use, or else open one that costs less."""
        layout, hosts = self._layout, self._layout.problem.hosts
        self._steps -= len(layout.targets) // 4
        targets = [host for host in layout.targets if host not in barred]
        in_use = sorted(
            filter(layout.ledger.in_use, targets),
            key=lambda host: layout.ledger.free[host]["vcpus"],
        )
        idle = [
            h
            for h in targets
            if not layout.ledger.in_use(h) and hosts[h].cost < dearest
        ]
        return (
            self._direct(instance, in_use)
            or self._displacing(instance, in_use, depth=2)
            or self._direct(instance, sorted(idle, key=lambda host: hosts[host].cost))
        )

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

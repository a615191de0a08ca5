"""The steady work again, planned in this process on the exact state of every host."""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence

from benchmarks.service import fleet
from benchmarks.service.events import Event
from nova_diskanti import engine, model

#: The default of ``[diskanti] solve_deadline``.
_SOLVE_SECONDS = 5.0


class FreshPlan:
    def __init__(
        self, hosts: Sequence[fleet.Host], history: Iterable[fleet.Size]
    ) -> None:
        #: The host of each arrival that was placed.
        self.placed: dict[str, str] = {}
        #: How many arrivals each solve had.
        self.groups: list[int] = []
        self._flavors = {s.name: model.Flavor(*_shape(s)) for s in fleet.FLAVORS}
        self._running = {
            uuid: model.Instance(uuid, flavor.name, host.name, tuple(drives))
            for host in hosts
            for uuid, flavor, drives in host.instances
        }
        offered = {h.name: model.Host(*_shape(h.size), cost=h.cost) for h in hosts}
        self._ledger = model.Ledger(
            model.Problem(self._flavors, offered, {}, tuple(self._running.values()))
        )
        self._history = engine.History(self._flavors[size.name] for size in history)
        self._lookahead = engine.Lookahead()
        self._catalog = engine.Catalog()

    def replay(self, events: Sequence[Event], budget: float) -> None:
        """Solve consecutive arrivals together, if need be, to take about ``budget``."""
        started = time.monotonic()
        left = sum(event.flavor is not None for event in events)
        waiting: dict[str, str] = {}
        size = 1
        for event in events:
            if event.flavor:
                waiting[event.instance] = event.flavor.name
                left -= 1
            deleted_early = not event.flavor and event.instance in waiting
            if waiting and (len(waiting) >= size or not left or deleted_early):
                self._solve(waiting)
                waiting = {}
                spent = time.monotonic() - started
                # A late run gets a tenth more, and does not end in one huge group.
                remaining = max(budget - spent, budget / 10)
                size = math.ceil(left * spent / len(self.groups) / remaining)
            if not event.flavor and event.instance in self._running:
                self._ledger.remove(self._running.pop(event.instance))

    def _solve(self, waiting: dict[str, str]) -> None:
        requests = tuple(model.Request(flavor) for flavor in waiting.values())
        problem = dataclasses.replace(self._ledger.remaining(), requests=requests)
        stop = engine.Stop(_SOLVE_SECONDS, patience=1)
        plan = self._lookahead.solve(
            problem, self._history, stop, catalog=self._catalog
        )
        self.groups.append(len(waiting))
        arrivals = list(waiting.items())
        for placement in plan.placements:
            name, flavor = arrivals[placement.request]
            instance = model.Instance(name, flavor, placement.host, placement.disks)
            self._ledger.add(instance)
            self._running[name] = instance
            self._history.note(self._flavors[flavor])
            self.placed[name] = placement.host


def _shape(size: fleet.Size) -> tuple[str, int, int, tuple[int, ...]]:
    return size.name, size.vcpus, size.ram_gb * 1024, size.disks_gb

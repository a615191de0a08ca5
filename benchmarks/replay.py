"""Replay arrivals and departures, one request at a time, against a scheduler."""

import dataclasses
import heapq
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from benchmarks import traces
from benchmarks.generate import Document
from benchmarks.traces import Arrival
from nova_diskanti.model import Instance, Ledger, Move, Problem

SEEDS = 3


class Scheduler(Protocol):
    def place(self, cloud: "Cloud", arrival: Arrival) -> Instance | None:
        """Return where the arrival goes, or None to refuse it."""


class Cloud:
    """Running instances and the bill so far. The ledger checks every placement."""

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        self.ledger = Ledger(problem)
        self.running: dict[str, Instance] = {}
        self.cost_hours = 0.0
        self._scheduler = scheduler
        self._hour = 0.0
        self._departures: list[tuple[float, str]] = []

    @property
    def problem(self) -> Problem:
        """The cloud as it stands."""
        running = tuple(self.running.values())
        return dataclasses.replace(self.ledger.problem, instances=running)

    def move(self, move: Move) -> None:
        name = move.instance
        self.running[name] = self.ledger.move(self.running[name], move)

    def admit(self, arrival: Arrival) -> bool:
        self.advance(arrival.hour)
        instance = self._scheduler.place(self, arrival)
        if instance is not None:
            self.ledger.add(instance)
            self.running[arrival.name] = instance
            heapq.heappush(self._departures, (arrival.leaves, arrival.name))
        return instance is not None

    def advance(self, hour: float) -> None:
        while self._departures and self._departures[0][0] <= hour:
            leaves, name = heapq.heappop(self._departures)
            self._bill(leaves)
            self.ledger.remove(self.running.pop(name))
        self._bill(hour)

    def _bill(self, hour: float) -> None:
        self.cost_hours += self.ledger.cost * (hour - self._hour)
        self._hour = hour


def billed(
    cloud: Cloud,
    arrivals: list[Arrival],
    hours: int,
    on_the_hour: Callable[[int], None] = lambda hour: None,
) -> Document:
    """Return the cost-hours, the refusals, and the cost at the end of each hour."""
    refused, hourly = 0, []
    for hour in range(hours):
        on_the_hour(hour)
        refused += sum(not cloud.admit(a) for a in arrivals if int(a.hour) == hour)
        cloud.advance(hour + 1)
        hourly.append(round(cloud.ledger.cost))
    return {"cost_hours": round(cloud.cost_hours), "refused": refused, "hourly": hourly}


def accepted(cloud: Cloud, arrivals: Iterable[Arrival]) -> int:
    """Return how many instances are accepted before the first refusal."""
    count = 0
    for arrival in arrivals:
        if not cloud.admit(arrival):
            break
        count += 1
    return count


def measure(problem: Problem, scheduler: Callable[[], Scheduler]) -> Document:
    """Run both traces for each seed, each time on an empty cloud."""
    started = time.monotonic()
    days = [traces.daily(problem, seed) for seed in range(SEEDS)]
    bills = [billed(Cloud(problem, scheduler()), day, traces.HOURS) for day in days]
    counts = [
        accepted(Cloud(problem, scheduler()), traces.growing(problem, seed))
        for seed in range(SEEDS)
    ]
    hours = zip(*(bill["hourly"] for bill in bills), strict=True)
    return {
        "cost_hours": [bill["cost_hours"] for bill in bills],
        "refused": [bill["refused"] for bill in bills],
        "arrivals": [len(day) for day in days],
        "accepted": counts,
        "hourly": [round(statistics.mean(costs)) for costs in hours],
        "seconds": round(time.monotonic() - started, 1),
    }

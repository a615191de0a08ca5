"""Steady arrivals and deletes, and what the cloud costs as they happen."""

import random
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from benchmarks.service.fleet import FLAVORS, Host, Size


class Event(NamedTuple):
    """An arrival, or with no flavor a delete. Seeded instances go by their UUIDs."""

    second: float
    instance: str
    flavor: Size | None


def generate(hosts: Sequence[Host], rate: float, seconds: float) -> list[Event]:
    """Return Poisson arrivals, and as many deletes of random running instances."""
    rng = random.Random(0)
    times = []
    now = 0.0
    while (now := now + rng.expovariate(rate)) < seconds:
        times += [(now, True), (rng.uniform(0, seconds), False)]
    running = [instance.uuid for host in hosts for instance in host.instances]
    events = []
    for number, (second, arrives) in enumerate(sorted(times)):
        if arrives:
            running.append(f"new-{number}")
            events.append(Event(second, running[-1], rng.choice(FLAVORS)))
        elif running:
            events.append(Event(second, running.pop(rng.randrange(len(running))), None))
    return events


def costs(
    hosts: Sequence[Host],
    events: Sequence[Event],
    placed: Mapping[str, str],
    seconds: float,
) -> dict[str, float]:
    """Return the cost of the hosts in use, given the host of each placed arrival."""
    price = {host.name: host.cost for host in hosts}
    where = {one.uuid: host.name for host in hosts for one in host.instances}
    counts = Counter(where.values())
    where.update(placed)
    start = cost = sum(price[name] for name in counts)
    mean = float(start)
    for event in events:
        if host := where.get(event.instance):
            was_in_use = counts[host] > 0
            counts[host] += 1 if event.flavor else -1
            change = price[host] * ((counts[host] > 0) - was_in_use)
            cost += change
            mean += change * (1 - event.second / seconds)
    return {"start": start, "mean": mean, "end": cost}

"""From timings to the rows that are printed and saved."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from benchmarks.service import logs

#: Every row has ``hosts``, ``work`` and ``contender``.
Row = dict[str, Any]


@dataclass(frozen=True)
class Timing:
    """Requests that were sent at once. ``latencies`` are of those that were placed."""

    seconds: float
    latencies: Sequence[float]
    instances: int
    added_cost: int
    refused: int = 0
    #: Requests that ended in an exception, by its type.
    errors: Counter[str] = field(default_factory=Counter)
    over_capacity: int = 0
    batches: Counter[str] = field(default_factory=Counter)

    @property
    def rate(self) -> float:
        return self.instances / self.seconds if self.instances else 0.0


def percentile(values: Sequence[float], percent: int) -> float:
    """Return the nearest rank: the least value that ``percent`` do not exceed."""
    return sorted(values)[max(1, math.ceil(len(values) * percent / 100)) - 1]


def latency(seconds: Sequence[float]) -> Row:
    return {
        "samples": len(seconds),
        "median": statistics.median(seconds) if seconds else None,
        "p99": percentile(seconds, 99) if seconds else None,
    }


def batches(totals: Counter[str]) -> Row:
    return {"log": dict(totals), "conflict_share": logs.conflict_share(totals)}


def summary(timings: Sequence[Timing], requests: int) -> Row:
    """The rate is the timings' median or, if they were cut short, that of all."""
    totals: Counter[str] = Counter()
    errors: Counter[str] = Counter()
    for timing in timings:
        totals.update(timing.batches)
        errors.update(timing.errors)
    refused = sum(timing.refused for timing in timings)
    latencies = [seconds for timing in timings for seconds in timing.latencies]
    cut_short = len(latencies) + refused + errors.total() < requests
    if cut_short:
        rate = sum(t.instances for t in timings) / sum(t.seconds for t in timings)
    else:
        rate = statistics.median(timing.rate for timing in timings)
    return {
        "requests": requests,
        "placed": len(latencies),
        "refused": refused,
        "errors": dict(errors),
        "cut_short": cut_short,
        "over_capacity": sum(timing.over_capacity for timing in timings),
        **latency(latencies),
        "rate": rate,
        "seconds": [timing.seconds for timing in timings],
        "added_cost": [timing.added_cost for timing in timings],
        **batches(totals),
    }


def footprint(resident_mb: Sequence[float], scheduler_logs: Sequence[str]) -> Row:
    """A process makes its first copy before it is sent anything, so that is apart."""
    each = [logs.refreshes(log) for log in scheduler_logs]
    return {
        "resident_mb": max(resident_mb),
        "first_refreshes": [one._asdict() for found in each for one in found[:1]],
        "later_refreshes": [one._asdict() for found in each for one in found[1:]],
    }

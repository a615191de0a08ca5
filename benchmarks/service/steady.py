"""Arrivals and deletes at a steady rate, against one scheduler that keeps running."""

import argparse
import queue
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future

from benchmarks.service import events, logs, report, rows
from benchmarks.service.client import Answer, Request, in_thread
from benchmarks.service.cloud import HISTORY, Cloud, Scheduler
from benchmarks.service.contenders import ONE
from benchmarks.service.events import Event
from benchmarks.service.fresh_plan import FreshPlan
from benchmarks.service.processes import BenchmarkError, Steal
from benchmarks.service.rows import Row
from benchmarks.service.schedule import STEADY

_PARTS = 5
#: The most seconds between two readings of the scheduler's memory.
_SAMPLE_SECONDS = 1.0


def measure(cloud: Cloud, options: argparse.Namespace) -> Row:
    """The seeded instances that this deletes stay deleted, so it comes last."""
    seconds = options.steady_seconds
    happen = events.generate(cloud.hosts, options.steady_rate, seconds)
    requests = {e.instance: cloud.client.request(e.flavor) for e in happen if e.flavor}
    cloud.wait_until_idle()
    scheduler = cloud.scheduler(ONE)
    logged = len(scheduler.process.read_log())
    report.progress(f"steady arrivals and deletes for {seconds:g} s")
    started = time.monotonic()
    memory = in_thread(_sample, scheduler, seconds)
    answers, failed_deletes = _play(cloud, scheduler, happen, requests, started)
    resident_mb, steal = memory.result()
    log = scheduler.process.read_log()
    cloud.stop(ONE)

    deleted = {event.instance for event in happen if not event.flavor}
    running = {
        uuid for name in answers.keys() - deleted for uuid in answers[name].hosts
    }
    over_capacity = scheduler.placement.over_capacity()
    wrong_claims = scheduler.placement.take_claims().keys() ^ running
    placed = {
        name: host for name, one in answers.items() for host in one.hosts.values()
    }
    latencies: list[list[float]] = [[] for _ in range(_PARTS)]
    for event in happen:
        if event.flavor and event.instance in placed:
            part = int(event.second / seconds * _PARTS)
            latencies[part].append(answers[event.instance].seconds)

    report.progress("planning the same events on fresh readings")
    fresh = FreshPlan(cloud.hosts, HISTORY)
    fresh.replay(happen, options.replay_seconds)
    return {
        "work": STEADY,
        "contender": ONE,
        "requests": len(requests),
        "placed": len(placed),
        "refused": sum(not (one.hosts or one.error) for one in answers.values()),
        "errors": dict(Counter(one.error for one in answers.values() if one.error)),
        "over_capacity": over_capacity,
        "wrong_claims": len(wrong_claims),
        "deletes": len(deleted),
        "failed_deletes": failed_deletes,
        **rows.latency([each for part in latencies for each in part]),
        "fifths": [
            {**rows.latency(part), "resident_mb": mb, "steal": share}
            for part, mb, share in zip(latencies, resident_mb, steal, strict=True)
        ],
        **rows.footprint(resident_mb, [log]),
        **rows.batches(logs.batch_totals(log[logged:])),
        "cost": events.costs(cloud.hosts, happen, placed, seconds),
        "fresh_cost": events.costs(cloud.hosts, happen, fresh.placed, seconds),
        "fresh_placed": len(fresh.placed),
        "fresh_solves": len(fresh.groups),
        "fresh_largest_group": max(fresh.groups, default=0),
    }


def _play(
    cloud: Cloud,
    scheduler: Scheduler,
    happen: Sequence[Event],
    requests: Mapping[str, Request],
    started: float,
) -> tuple[dict[str, Answer], int]:
    """Send each event at its time, whether or not earlier ones have been answered.

    Return the answers, and how many deletes Placement refused.
    """
    calls: dict[str, Future[Answer | None]] = {}
    deletes = queue.SimpleQueue[str | None]()

    def delete() -> int:
        failed = 0
        while name := deletes.get():
            try:
                if name not in calls:
                    scheduler.placement.delete(name)
                elif (answer := calls[name].result()) and answer.hosts:
                    scheduler.placement.delete(*answer.hosts)
            except BenchmarkError as error:
                report.progress(str(error))
                failed += 1
        return failed

    deleting = in_thread(delete)
    for second, name, flavor in happen:
        time.sleep(max(0, started + second - time.monotonic()))
        if flavor:
            select = cloud.client.select
            calls[name] = in_thread(select, scheduler.server, requests[name])
        else:
            deletes.put(name)
    deletes.put(None)
    answers = {name: one for name, call in calls.items() if (one := call.result())}
    return answers, deleting.result()


def _sample(scheduler: Scheduler, seconds: float) -> tuple[list[float], list[float]]:
    """Return the most resident memory, and the steal, of each part of the run."""
    started = time.monotonic()
    peaks, shares = [], []
    for part in range(1, _PARTS + 1):
        peak, steal = scheduler.process.resident_mb(), Steal()
        with steal.counting():
            while (left := started + seconds * part / _PARTS - time.monotonic()) > 0:
                time.sleep(min(left, _SAMPLE_SECONDS))
                peak = max(peak, scheduler.process.resident_mb())
        peaks.append(peak)
        shares.append(steal.share)
    return peaks, shares

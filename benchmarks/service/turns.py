"""Time the contenders in turn, each timing from the seeded allocations.

A virtual machine's speed changes within seconds, so stock Nova and our scheduler
alternate with each lone request. Apart from that our schedulers run only during their
own turns, so that no other contender pays for their background reading.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from benchmarks.service import fleet, logs, report, rows, schedule
from benchmarks.service.client import Request
from benchmarks.service.cloud import Cloud
from benchmarks.service.contenders import FILTER, LIMIT, ONE, OURS, STOCK, TWO
from benchmarks.service.placement import Claims
from benchmarks.service.processes import BenchmarkError, Steal
from benchmarks.service.rows import Row, Timing
from benchmarks.service.schedule import BURST, CONTENDERS, LARGE, LONE, PAIR
from benchmarks.service.time_limit import TimeLimit

_LARGE_FLAVOR = fleet.FLAVORS[3]
#: Not the limit, whose claims would be another scheduler's on the very same hosts.
_ALTERNATING = (STOCK, ONE)
#: Ours comes first in a turn, as it may still be running from the lone requests.
_ORDER = (ONE, LIMIT, TWO, STOCK, FILTER)


class Turns:
    def __init__(
        self, cloud: Cloud, works: Collection[str], options: argparse.Namespace
    ) -> None:
        self._cloud = cloud
        self._options = options
        self._defaults = schedule.defaults(len(cloud.hosts))
        #: For each work and timing, the requests that are sent at once.
        self._requests = {work: self._prepare(work) for work in works}
        self._timings: dict[tuple[str, str], list[Timing]] = defaultdict(list)
        self._limits = {
            (work, FILTER): TimeLimit(options.filter_limit) for work in works
        }
        if seconds := options.stock_limit or self._defaults.stock_limit:
            self._limits[BURST, STOCK] = TimeLimit(seconds)
        #: For each work and timing, our claims and the sizes of their batches.
        self._our_claims: dict[tuple[str, int], tuple[Claims, list[int]]] = {}
        self._idle_costs = {h.uuid: h.cost for h in cloud.hosts if not h.instances}
        self._resident_mb: list[float] = []
        self._logs: list[str] = []
        self._steal: dict[tuple[str, str], Steal] = defaultdict(Steal)

    def run(self) -> Iterator[Row]:
        """Yield each row when its last timing ends, and go on if a contender fails."""
        counts = {work: len(each) for work, each in self._requests.items()}
        turns = schedule.deal(counts, self._options.turns or self._defaults.turns)
        yield from self._alternate(counts.get(LONE, 0))
        failed: set[str] = set()
        for index, turn in enumerate(turns, 1):
            for name in (name for name in _ORDER if name in self._options.contender):
                own = [
                    (work, number)
                    for work, number in turn
                    if name in CONTENDERS[work]
                    and not (work == LONE and name in _ALTERNATING)
                ]
                if own and name not in failed:
                    report.progress(f"turn {index} of {len(turns)}: {name}")
                    try:
                        yield from self._take_turn(name, own)
                    except BenchmarkError as error:
                        failed |= {name, LIMIT} if name == ONE else {name}
                        yield {"work": "turn", "contender": name, "failure": str(error)}
                        self._cloud.abandon(name)
                        self._cloud.placement(name).take_claims()
                if name in OURS or index == len(turns):
                    self._stop(name)
        if self._logs:
            footprint = rows.footprint(self._resident_mb, self._logs)
            yield {"work": "footprint", "contender": ONE, **footprint}

    def _alternate(self, count: int) -> Iterator[Row]:
        names = [name for name in _ALTERNATING if name in self._options.contender]
        if not (count and names):
            return
        report.progress(f"lone requests: {', '.join(names)}")
        for name in names:
            self._cloud.scheduler(name)
        for number in range(count):
            for name in names:
                yield from self._time(name, LONE, number)

    def _stop(self, name: str) -> None:
        if name == ONE and self._cloud.is_running(name):
            process = self._cloud.scheduler(name).process
            self._resident_mb.append(process.resident_mb())
            self._logs.append(process.read_log())
        self._cloud.stop(name)

    def _prepare(self, work: str) -> list[list[Request]]:
        options, request = self._options, self._cloud.client.request
        if work == LONE:
            count = options.lone or self._defaults.lone
            return [[request(size)] for size in fleet.mixed(count, LONE)]
        if work == LARGE:
            return [
                [request(_LARGE_FLAVOR, options.instances)]
                for _ in range(options.rounds)
            ]
        burst = [request(size) for size in fleet.mixed(options.burst, BURST)]
        return [burst] * (options.rounds if work == PAIR else 1)

    def _take_turn(self, name: str, own: Sequence[tuple[str, int]]) -> Iterator[Row]:
        self._cloud.wait_until_idle()
        for work, number in own:
            yield from self._time(name, work, number)

    def _time(self, name: str, work: str, number: int) -> Iterator[Row]:
        timings, limit = self._timings[work, name], self._limits.get((work, name))
        if name == LIMIT:
            with self._steal[work, name].counting():
                timings.append(self._post(work, number))
        elif not (limit and limit.used_up):
            self._cloud.scheduler(name)
            with self._steal[work, name].counting():
                timings.append(self._send(name, work, number))
        if number == len(self._requests[work]) - 1:
            yield self._row(name, work)

    def _send(self, name: str, work: str, number: int) -> Timing:
        client, requests = self._cloud.client, self._requests[work][number]
        server, process, placement = self._cloud.scheduler(name)
        logged = len(process.read_log())
        if limit := self._limits.get((work, name)):
            seconds, answers, unanswered = limit.send(client, server, requests)
        else:
            seconds, answers, unanswered = client.send(server, requests)
        if unanswered and not limit:
            raise process.failure(f"left {unanswered} requests unanswered")
        if unanswered:
            self._cloud.abandon(name)
        over_capacity, claims = placement.over_capacity(), placement.take_claims()
        placed = [answer for answer in answers if answer.hosts]
        instances = {instance for answer in placed for instance in answer.hosts}
        if instances - claims.keys() or (name in OURS and claims.keys() - instances):
            raise process.failure(f"claimed {len(claims)} for {len(instances)} placed")
        log = process.read_log()[logged:]
        if name == ONE:
            self._our_claims[work, number] = claims, logs.batch_sizes(log)
        return Timing(
            seconds,
            [answer.seconds for answer in placed],
            len(instances),
            self._added_cost(claims, instances),
            sum(not (answer.hosts or answer.error) for answer in answers),
            Counter(answer.error for answer in answers if answer.error),
            over_capacity,
            logs.batch_totals(log),
        )

    def _post(self, work: str, number: int) -> Timing:
        claims, batch_sizes = self._our_claims.pop((work, number))
        placement = self._cloud.placement(LIMIT)
        seconds = placement.post(claims, batch_sizes)
        if placement.take_claims() != claims:
            raise BenchmarkError("Placement does not hold the claims that were posted")
        latencies = seconds[-1:] if work == LARGE else seconds
        refused = len(self._requests[work][number]) - len(latencies)
        cost = self._added_cost(claims, claims)
        return Timing(max(seconds, default=0), latencies, len(claims), cost, refused)

    def _added_cost(self, claims: Claims, instances: Iterable[str]) -> int:
        providers = {p for one in instances for p in claims[one]["allocations"]}
        return sum(self._idle_costs.get(provider, 0) for provider in providers)

    def _row(self, name: str, work: str) -> Row:
        timings = self._timings[work, name]
        requests = sum(map(len, self._requests[work]))
        summary = rows.summary(timings, requests)
        steal = self._steal[work, name].share
        return {"work": work, "contender": name, **summary, "steal": steal}

"""What the service is meant to reach, and whether the measured rows do."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from benchmarks.service.contenders import LIMIT, ONE, OURS, STOCK, TWO
from benchmarks.service.rows import Row
from benchmarks.service.schedule import BURST, LARGE, LONE, PAIR, STEADY

#: The last fifth of a steady run may exceed the first by this factor, for noise.
_NO_GROWTH = 1.1
_TESTS: dict[str, Callable[[float, float], bool]] = {
    "at least": operator.ge,
    "at most": operator.le,
    "over": operator.gt,
    "under": operator.lt,
}


class Verdict(NamedTuple):
    work: str
    hosts: int | None
    figure: str
    test: str
    target: float | None
    measured: float | None

    @property
    def result(self) -> str:
        if self.measured is None or self.target is None:
            return "not measured"
        return "met" if _TESTS[self.test](self.measured, self.target) else "missed"


def judge(rows: Iterable[Row]) -> Iterator[Verdict]:
    found = {(row["work"], row["hosts"], row["contender"]): row for row in rows}

    def get(work: str, hosts: int, contender: str, key: str) -> float | None:
        return found.get((work, hosts, contender), {}).get(key)

    def lone(hosts: int, contender: str) -> float | None:
        return get(LONE, hosts, contender, "median")

    def rates(work: str, hosts: int, first: str, second: str) -> float | None:
        return _ratio(get(work, hosts, first, "rate"), get(work, hosts, second, "rate"))

    for hosts, test, target in (
        (20, "at least", 1),
        (1000, "at least", 5),
        (10_000, "over", 1),
    ):
        speedup = _ratio(lone(hosts, STOCK), lone(hosts, ONE))
        yield Verdict(LONE, hosts, "stock's median / ours", test, target, speedup)
    growth = _ratio(lone(10_000, ONE), lone(1000, ONE))
    yield Verdict(LONE, 10_000, "our median / ours at 1,000", "at most", 1.5, growth)

    for hosts in 1000, 10_000:
        stock, limit, rate = (get(BURST, hosts, c, "rate") for c in (STOCK, LIMIT, ONE))
        wanted = min(15 * stock, 0.7 * limit) if stock and limit else None
        figure = "instances/s (15 x stock, or 70% of the limit)"
        yield Verdict(BURST, hosts, figure, "at least", wanted, rate)
    share = rates(LARGE, 1000, ONE, LIMIT)
    yield Verdict(LARGE, 1000, "our rate / the limit", "at least", 0.7, share)

    yield from _steady(10_000, found.get((STEADY, 10_000, ONE), {}))

    gain = rates(PAIR, 1000, TWO, ONE)
    yield Verdict(PAIR, 1000, "rate of two / rate of one", "at least", 1, gain)
    lost = get(PAIR, 1000, TWO, "conflict_share")
    yield Verdict(PAIR, 1000, "share of claims in conflict", "under", 0.02, lost)

    # Refusing requests would be quick, and make the cloud cheaper.
    ours = [r for r in found.values() if r["contender"] in OURS and "requests" in r]
    for figure, counts in (
        ("our requests not placed", [r["requests"] - r["placed"] for r in ours]),
        ("providers that we overfilled", [r["over_capacity"] for r in ours]),
    ):
        yield Verdict("all", None, figure, "at most", 0, sum(counts) if ours else None)


def _steady(hosts: int, row: Row) -> Iterator[Verdict]:
    fifths = row.get("fifths", [{}])
    for key, name in ("median", "median latency"), ("resident_mb", "memory"):
        growth = _ratio(fifths[-1].get(key), fifths[0].get(key))
        figure = f"{name}, last fifth / first"
        yield Verdict(STEADY, hosts, figure, "at most", _NO_GROWTH, growth)
    yield Verdict(STEADY, hosts, "peak MB", "under", 1000, row.get("resident_mb"))
    for key in "mean", "end":
        cost = _ratio(row["cost"][key], row["fresh_cost"][key]) if row else None
        figure = f"{key} cost / that of fresh readings"
        yield Verdict(STEADY, hosts, figure, "at most", 1.01, cost)


def _ratio(first: float | None, second: float | None) -> float | None:
    return first / second if first is not None and second else None

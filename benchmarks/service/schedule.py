"""The works, their sizes, and how their timings are dealt into turns."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from benchmarks.service.contenders import FILTER, LIMIT, ONE, STOCK, TWO

LONE = "lone"
BURST = "burst"
#: One request for many instances.
LARGE = "large"
#: The burst, for two schedulers against one.
PAIR = "pair"
STEADY = "steady"

CONTENDERS = {
    LONE: (STOCK, FILTER, ONE, LIMIT),
    BURST: (STOCK, FILTER, ONE, LIMIT),
    LARGE: (STOCK, FILTER, ONE, LIMIT),
    PAIR: (ONE, TWO),
    STEADY: (ONE,),
}


class Defaults(NamedTuple):
    works: tuple[str, ...]
    lone: int
    turns: int
    #: Seconds that stock Nova has for the burst.
    stock_limit: float | None = None


SIZES = {
    20: Defaults((LONE,), lone=101, turns=1),
    1000: Defaults((LONE, BURST, LARGE, PAIR), lone=61, turns=4),
    10_000: Defaults((LONE, BURST, STEADY), lone=21, turns=1, stock_limit=45),
}


def defaults(hosts: int) -> Defaults:
    """Return those of the nearest size, by ratio."""
    return SIZES[min(SIZES, key=lambda size: abs(math.log(size / hosts)))]


def works_by_size(
    hosts: Sequence[int] | None, works: Sequence[str] | None, names: Collection[str]
) -> dict[int, list[str]]:
    """Given both, run every work at every size. Given one, narrow the defaults."""
    found = {
        size: [
            work
            for work in (works if hosts and works else defaults(size).works)
            if work in (works or CONTENDERS) and set(CONTENDERS[work]) & set(names)
        ]
        for size in hosts or SIZES
    }
    return {size: chosen for size, chosen in found.items() if chosen}


def deal(counts: Mapping[str, int], turns: int) -> list[list[tuple[str, int]]]:
    """Return each turn's timings, as a work and a number below its count.

    A burst comes first in its turn, and no turn has two. So it meets a copy of the
    cloud that does not count an earlier burst's deleted claims.
    """
    bursts = [(work, n) for work in (BURST, PAIR) for n in range(counts.get(work, 0))]
    dealt = [bursts[turn : turn + 1] for turn in range(max(turns, len(bursts)))]
    for work in (LONE, LARGE):
        for number in range(count := counts.get(work, 0)):
            dealt[number * len(dealt) // count].append((work, number))
    return [turn for turn in dealt if turn]

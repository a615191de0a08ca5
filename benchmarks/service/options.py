"""The benchmark's command line."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.service import contenders, schedule

_DESCRIPTION = """\
Time nova-diskanti-scheduler beside its peers, over RPC, on seeded clouds. By default:
lone requests on 20, 1,000 and 10,000 hosts; a burst on the last two; a large request,
and a pair of schedulers against one, on 1,000; and steady work on 10,000. Given both
--hosts and --work, it runs each of those works at each of those sizes.
"""


def parse(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("benchmarks.service", description=_DESCRIPTION)
    add = parser.add_argument
    add("--hosts", nargs="+", type=_positive(int), help="sizes, in hosts of 8 drives")
    add("--work", nargs="+", choices=list(schedule.CONTENDERS))
    add("--contender", nargs="+", choices=contenders.ALL, default=contenders.ALL)
    for name, kind, default, text in (
        ("lone", int, None, "lone requests (default: 101, 61 or 21, by size)"),
        ("turns", int, None, "turns of each contender (default: 3, 4 or 1, by size)"),
        ("burst", int, 200, "requests in a burst"),
        ("instances", int, 100, "instances in the large request"),
        ("rounds", int, 3, "timings of the large request, and of the pair's burst"),
        ("filter-limit", float, 45, "seconds that the filter gets for each work"),
        ("stock-limit", float, None, "seconds for stock's burst (45 at 10,000 hosts)"),
        ("steady-seconds", float, 600, "length of the steady work"),
        ("steady-rate", float, 2, "its arrivals a second"),
        ("replay-seconds", float, 45, "about how long to plan it on fresh readings"),
    ):
        text += " (default: %(default)s)" if default else ""
        add(f"--{name}", type=_positive(kind), default=default, help=text)
    add(
        "--output",
        type=Path,
        metavar="FILE",
        default=Path("build/bench-service.json"),
        help="for the results (default: %(default)s)",
    )
    add("--keep-logs", type=Path, metavar="DIR", help="for the services' logs")

    options = parser.parse_args(arguments)
    names = options.contender
    if contenders.LIMIT in names and contenders.ONE not in names:
        parser.error("limit posts the claims of diskanti: add that to --contender")
    options.works = schedule.works_by_size(options.hosts, options.work, names)
    if not options.works:
        parser.error("none of these contenders takes part in these works")
    return options


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
        return value

    return number

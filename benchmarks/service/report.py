"""Rows and verdicts as text."""

import statistics
import sys
import time
from collections.abc import Iterable, Iterator

import prettytable

from benchmarks.service.rows import Row
from benchmarks.service.schedule import BURST, LONE, PAIR
from benchmarks.service.targets import Verdict


def progress(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def describe(row: Row) -> str:
    head = f"{row['hosts']} hosts, {row['work']}, {row['contender']}: "
    return "\n    ".join([head + "; ".join(_figures(row)), *_details(row)])


def table(verdicts: Iterable[Verdict]) -> str:
    names = ["Work", "Hosts", "Figure", "Target", "Measured", "Result"]
    printed = prettytable.PrettyTable(names, align="l")
    for one in verdicts:
        target, measured = f"{one.test} {_number(one.target)}", _number(one.measured)
        hosts = one.hosts or "all"
        printed.add_row([one.work, hosts, one.figure, target, measured, one.result])
    return printed.get_string()


def _figures(row: Row) -> Iterator[str]:
    if "failure" in row:
        yield f"failed: {row['failure']}"
    if "samples" in row:
        yield _latency(row)
        yield f"placed {row['placed']} of {row['requests']}"
    if row.get("refused"):
        yield f"refused {row['refused']}"
    for name, count in row.get("errors", {}).items():
        yield f"{count} ended in {name}"
    if row.get("over_capacity"):
        yield f"providers left over capacity: {row['over_capacity']}"
    if row.get("wrong_claims"):
        yield f"{row['wrong_claims']} claims missing or left over"
    if row.get("failed_deletes"):
        yield f"{row['failed_deletes']} deletes failed"
    if "rate" in row and row["work"] != LONE:
        yield f"{row['rate']:.2f} instances/s"
    if row.get("cut_short"):
        seconds = sum(row["seconds"])
        yield f"cut short after {seconds:.0f} s: figures are of the requests answered"
    if "added_cost" in row and row["work"] in (BURST, PAIR):
        yield f"added cost {', '.join(map(str, row['added_cost']))}"
    if "steal" in row:
        yield f"steal {row['steal']:.0%}"
    if "resident_mb" in row:
        yield f"peak {row['resident_mb']:.0f} MB"


def _details(row: Row) -> Iterator[str]:
    if row.get("log"):
        counts = " ".join(f"{name}={count}" for name, count in row["log"].items())
        share = row["conflict_share"]
        yield counts + ("" if share is None else f"; {share:.1%} of claims in conflict")
    for which in "first", "later":
        if found := row.get(f"{which}_refreshes"):
            placement = statistics.median(one["placement_seconds"] for one in found)
            cells = statistics.median(one["cells_seconds"] for one in found)
            yield (
                f"{which} refreshes, median of {len(found)}: "
                f"Placement {placement:.3f} s, cells {cells:.3f} s"
            )
    for number, fifth in enumerate(row.get("fifths", ()), 1):
        yield f"fifth {number}: {_latency(fifth)}; {fifth['resident_mb']:.0f} MB"
        yield f"    steal {fifth['steal']:.0%}"
    if "cost" in row:
        for key, name in ("cost", "cost"), ("fresh_cost", "on fresh readings"):
            yield f"{name}: " + ", ".join(f"{k} {v:.0f}" for k, v in row[key].items())
        yield (
            f"fresh readings placed {row['fresh_placed']} in {row['fresh_solves']} "
            f"solves of up to {row['fresh_largest_group']} arrivals"
        )


def _latency(row: Row) -> str:
    if not row["samples"]:
        return "no answer"
    return f"median {row['median']:.3f} s, p99 {row['p99']:.3f} s, n={row['samples']}"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.5g}"

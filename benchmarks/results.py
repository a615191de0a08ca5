"""The one file of measurements, from which every table and plot is made."""

import json
import math
from pathlib import Path

from benchmarks.generate import Document

#: Section, then row, then contender, then figures.
Results = dict[str, dict[str, Document]]

_NOT_CONTENDERS = ("limit", "known", "paid")


def load(path: Path) -> Results:
    results: Results = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        section, name, row = json.loads(line)
        results.setdefault(section, {})[name] = row
    return results


def save(path: Path, results: Results) -> None:
    """Write one row on each line, so that a rerun shows plainly in a diff."""
    path.write_text(
        "".join(
            json.dumps([section, name, row], separators=(",", ":")) + "\n"
            for section, rows in results.items()
            for name, row in rows.items()
        )
    )


def runs(row: Document) -> dict[str, Document]:
    """Return a row's figures by contender."""
    return {name: run for name, run in row.items() if name not in _NOT_CONTENDERS}


def paid(row: Document) -> float:
    """Return the cost of the hosts in use at the start, which no plan can change."""
    return row.get("paid", 0)


def reference(row: Document) -> float | None:
    """Return the optimum, or failing that the best lower bound that anyone proved."""
    known = row["known"]
    if known.get("all_fit") is False:
        return None
    if "optimum" in known:
        return known["optimum"]
    bounds = [r["bound"] for r in runs(row).values() if "bound" in r and whole(r)]
    return max([known.get("optimum_at_least", 0), *bounds]) or None


def whole(run: Document) -> bool:
    """Whether the contender placed every request."""
    return "cost" in run and not run["refused"]


def excess(row: Document, name: str, *, added: bool = False) -> float | None:
    """Return by how many percent a contender's whole plan is above the reference.

    That is of the total cost or, with ``added``, of the total less ``paid``.
    """
    run, least = row.get(name, {}), reference(row)
    if not (least and whole(run)):
        return None
    return _percent_above(run["cost"], least, paid(row) * added)


def gap(row: Document, name: str, *, added: bool = False) -> float:
    """Like ``excess``, but above the run's own bound, and infinite without one."""
    run = row[name]
    if not (whole(run) and run.get("bound")):
        return math.inf
    return _percent_above(run["cost"], run["bound"], paid(row) * added)


def _percent_above(cost: float, least: float, fixed: float) -> float:
    if least > fixed:
        return 100 * (cost - least) / (least - fixed)
    return math.inf if cost > fixed else 0.0

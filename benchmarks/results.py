"""The one file of measurements, from which every table and plot is made."""

import json
from pathlib import Path

from benchmarks.generate import Document

#: Section, then row, then contender, then figures.
Results = dict[str, dict[str, Document]]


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
    return {name: run for name, run in row.items() if name not in ("limit", "known")}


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


def excess(row: Document, name: str) -> float | None:
    """Return by how many percent a contender's whole plan is above the reference."""
    run, least = row.get(name, {}), reference(row)
    return 100 * (run["cost"] / least - 1) if least and whole(run) else None

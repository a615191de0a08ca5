"""The results as reST tables, which read as well on a terminal."""

import math
import statistics
from collections.abc import Iterator, Sequence

from benchmarks import targets
from benchmarks.generate import Document
from benchmarks.results import Results, excess, gap, paid, reference, runs, whole


def tables(results: Results) -> Iterator[tuple[str, str]]:
    special = {"replay": _replay, "consolidate": _consolidate, "passes": _passes}
    for section, rows in results.items():
        yield section, special.get(section, _costs)(rows)
        if warm := {case: row for case, row in rows.items() if paid(row)}:
            yield f"{section}-added", _added_costs(warm)
    if verdicts := list(targets.verdicts(results)):
        lines = [[*text, "yes" if met else "**no**"] for *text, met in verdicts]
        yield "targets", _table(["Work", "Target", "Measured", "Met"], lines)


def _costs(rows: dict[str, Document]) -> str:
    names = list(dict.fromkeys(name for row in rows.values() for name in runs(row)))
    ours = names[0]
    lines = [
        [
            case,
            f"{least:,.0f}" if (least := reference(row)) else "none",
            f"{row['limit']:g} s",
            *(_cell(row, name) for name in names),
            str(row[ours]["megabytes"]),
        ]
        for case, row in rows.items()
    ]
    return _table(["Case", "Reference", "Limit", *names, "comb MB"], lines)


def _cell(row: Document, name: str) -> str:
    if (run := row.get(name)) is None:
        return "not run"
    if "failed" in run:
        return run["failed"]
    if run["refused"]:
        outcome = f"{run['refused']:,} refused"
    elif run.get("proven"):
        outcome = "**proven**"
    elif (over := excess(row, name)) is None:
        outcome = f"cost {run['cost']:,.0f}"
    else:
        outcome = _percent(over)
    return f"{outcome}, {run['seconds']:.1f} s"


def _added_costs(rows: dict[str, Document]) -> str:
    """Return the gaps on the cost that a plan decides: the total less ``paid``."""
    lines = [
        [
            case,
            f"{paid(row):,.0f}",
            name,
            f"{run['cost'] - paid(row):,.0f}",
            _percent(gap(row, name, added=True)),
            _percent(excess(row, name, added=True)),
        ]
        for case, row in rows.items()
        for name, run in runs(row).items()
        if whole(run)
    ]
    head = ["Case", "Hosts in use", "Plan", "Added cost"]
    return _table([*head, "Above its own bound", "Above the reference"], lines)


def _percent(over: float | None) -> str:
    """Return "n/a" where there is no bound, or the bound adds nothing to ``paid``."""
    if over is None or math.isinf(over):
        return "n/a"
    return f"{over:.2g}%" if 0 < over < 1 else f"{over:.1f}%"


def _replay(rows: dict[str, Document]) -> str:
    lines = []
    for flavors, row in rows.items():
        ours = statistics.mean(row["comb"]["cost_hours"])
        for name, run in row.items():
            hours = statistics.mean(run["cost_hours"])
            lines.append(
                [
                    flavors,
                    name,
                    f"{hours:,.0f}",
                    f"{hours / ours - 1:+.1%}",
                    f"{sum(run['refused'])} of {sum(run['arrivals']):,}",
                    " / ".join(f"{count:,}" for count in run["accepted"]),
                ]
            )
    head = ["Flavors", "Scheduler", "Cost-hours", "Against comb", "Refused"]
    return _table([*head, "Accepted until full"], lines)


def _consolidate(rows: dict[str, Document]) -> str:
    lines = []
    for case, row in rows.items():
        optimum = row["known"]["optimum"]
        known = {"cost": optimum, "moves": row["known"][targets.KNOWN_MOVES]}
        before = {"cost": row["consolidate"]["cost_before"], "moves": 0}
        for name, run in {
            "before": before,
            **runs(row),
            "known optimum": known,
        }.items():
            lines.append(
                [
                    case,
                    name,
                    f"{run['cost']:,.0f}",
                    f"{run['cost'] / optimum - 1:.2%}",
                    *(
                        f"{run[key]:,}" if key in run else ""
                        for key in ("moves", "gb", "seconds", "megabytes")
                    ),
                ]
            )
    head = ["Case", "Plan", "Cost", "Above optimum", "Moves", "GB copied"]
    return _table([*head, "Seconds", "MB"], lines)


def _passes(rows: dict[str, Document]) -> str:
    lines = [
        [
            flavors,
            name,
            f"{run['cost_hours']:,}",
            f"{run['cost_hours'] / row['none']['cost_hours'] - 1:+.1%}",
            f"{run['refused']} of {run['arrivals']:,}",
            f"{run['moves']:,}",
            f"{run['gb']:,}",
        ]
        for flavors, row in rows.items()
        for name, run in row.items()
    ]
    head = ["Flavors", "Passes", "Cost-hours", "Against none", "Refused", "Moves"]
    return _table([*head, "GB copied"], lines)


def _table(head: Sequence[str], lines: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in line] for line in (head, *lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    return "".join(
        "  ".join(map(str.ljust, line, widths)).rstrip() + "\n"
        for line in (rule, cells[0], rule, *cells[1:], rule)
    )

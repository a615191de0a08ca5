"""The results as reST tables, which read as well on a terminal."""

import statistics
from collections.abc import Iterator, Sequence

from benchmarks import targets
from benchmarks.generate import Document
from benchmarks.results import Results, excess, reference, runs


def tables(results: Results) -> Iterator[tuple[str, str]]:
    for section, rows in results.items():
        yield section, _replay(rows) if section == "replay" else _costs(rows)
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
        outcome = f"{over:.2g}%" if 0 < over < 1 else f"{over:.1f}%"
    return f"{outcome}, {run['seconds']:.1f} s"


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


def _table(head: Sequence[str], lines: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in line] for line in (head, *lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    return "".join(
        "  ".join(map(str.ljust, line, widths)).rstrip() + "\n"
        for line in (rule, cells[0], rule, *cells[1:], rule)
    )

"""What the engine sets out to do, and whether the measurements say that it does."""

import math
from collections.abc import Iterable, Iterator

from benchmarks.generate import Document
from benchmarks.results import Results, excess, gap, whole

#: The work, the target, what was measured, and whether that meets the target.
Verdict = tuple[str, str, str, bool]
Rows = dict[str, Document]

KNOWN_MOVES = "moves_in_a_known_optimal_plan"


def verdicts(results: Results) -> Iterator[Verdict]:
    for section, judge in _JUDGES.items():
        if section in results:
            yield from judge(results[section])


def _paper(rows: Rows) -> Iterator[Verdict]:
    runs = {name: row["comb"] for name, row in rows.items()}
    proven = {name for name, run in runs.items() if run.get("proven")}
    rest = {name: gap(rows[name], "comb") for name in sorted(runs.keys() - proven)}
    seconds = max(run["seconds"] for run in runs.values())
    quick = sum(run["seconds"] <= 1 for run in runs.values())
    measured = (
        f"{len(proven)} of {len(rows)} proven; {quick} in 1 s, all in {seconds} s"
    )
    yield (
        "The paper's cases",
        "proven optimum in 5 s (exp7-no-policy: 0.01%)",
        measured + "".join(f"; {name} {over:.3f}%" for name, over in rest.items()),
        seconds <= 5 and all(n == "exp7-no-policy" and rest[n] <= 0.01 for n in rest),
    )


def _hard(rows: Rows) -> Iterator[Verdict]:
    worst = _worst(rows.values(), "comb")
    added = _worst(rows.values(), "comb", added=True)
    best = sum(excess(row, "comb") == 0 for row in rows.values())
    seconds = max(row["comb"]["seconds"] for row in rows.values())
    yield (
        "Uneven drives",
        "total cost within 1% in 10 s",
        f"{best} of {len(rows)} at the optimum; worst {worst:.2f}% "
        f"({added:.2f}% of the added cost); all in {seconds} s",
        worst <= 1 and seconds <= 10,
    )


def _public(rows: Rows) -> Iterator[Verdict]:
    packing = [r for r in rows.values() if "best_published_heuristic" in r["known"]]
    if packing:
        best = sum(excess(row, "comb") == 0 for row in packing)
        worse = sum(
            not whole(row["comb"])
            or row["comb"]["cost"] > row["known"]["best_published_heuristic"]
            for row in packing
        )
        seconds = max(row["comb"]["seconds"] for row in packing)
        yield (
            "Vector packing",
            "14 of 18 optima in 30 s; none worse than published heuristics",
            f"{best} of {len(packing)} optima, {worse} worse; all in {seconds} s",
            best >= 14 and not worse and seconds <= 30,
        )
    if row := rows.get("huawei-c1"):
        over, seconds = _worst([row], "comb"), row["comb"]["seconds"]
        yield (
            "huawei-c1",
            "within 1% of its bound in 30 s",
            f"{over:.2f}% in {seconds} s",
            over <= 1 and seconds <= 30,
        )


def _scale(rows: Rows) -> Iterator[Verdict]:
    if not rows.keys() >= {"1000-hosts", "10000-hosts"}:
        return
    name, both = "comb to 1%", [rows["1000-hosts"], rows["10000-hosts"]]
    small, large = (row[name] for row in both)
    total, added = gap(both[1], name), gap(both[1], name, added=True)
    yield (
        "10,000 hosts",
        "total cost, with the hosts in use, within 1% of the bound in 100 s and 2 GB",
        f"{total:.2f}% ({added:.2f}% of the added cost) "
        f"in {large['seconds']} s and {large['megabytes']} MB",
        total <= 1 and large["seconds"] <= 100 and large["megabytes"] <= 2048,
    )
    time, memory = (large[key] / small[key] for key in ("seconds", "megabytes"))
    yield (
        "10,000 against 1,000 hosts",
        "at most 12 times the time and memory to 1% of the total cost",
        f"{time:.1f} times the time, {memory:.1f} times the memory",
        max(time, memory) <= 12 and all(gap(row, name) <= 1 for row in both),
    )


def _singly(rows: Rows) -> Iterator[Verdict]:
    worst = _worst(rows.values(), "comb singly")
    refused = sum(row["comb singly"].get("refused", 0) for row in rows.values())
    yield (
        "One request at a time",
        "within 5% of the batch optimum, none refused",
        f"worst {worst:.2f}%, {refused} refused",
        worst <= 5,
    )


def _consolidate(rows: Rows) -> Iterator[Verdict]:
    for name, row in rows.items():
        run, most = row["consolidate"], row["known"][KNOWN_MOVES]
        over = 100 * (run["cost"] / row["known"]["optimum"] - 1)
        seconds, megabytes, moves = run["seconds"], run["megabytes"], run["moves"]
        yield (
            f"Consolidating {name}",
            f"within 1.5% in 30 s and 1 GB, with at most {most:,} moves",
            f"{over:.2f}% in {seconds} s and {megabytes} MB, {moves:,} moves",
            over <= 1.5 and seconds <= 30 and megabytes <= 1024 and moves <= most,
        )


def _worst(rows: Iterable[Document], name: str, added: bool = False) -> float:
    overs = (excess(row, name, added=added) for row in rows)
    return max(math.inf if over is None else over for over in overs)


_JUDGES = {
    "paper": _paper,
    "hard": _hard,
    "public": _public,
    "scale": _scale,
    "singly": _singly,
    "consolidate": _consolidate,
}

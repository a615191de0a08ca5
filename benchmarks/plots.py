"""The results as pictures for the docs."""

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.generate import Document
from benchmarks.results import Results, excess, reference, runs

#: Colours that stay apart for colour-blind readers, and a shape for each.
_STYLES = {
    "comb": ("#0072B2", "o"),
    "comb singly": ("#0072B2", "o"),
    "f1": ("#CC79A7", "v"),
    "f2": ("#56B4E9", "^"),
    "CP-SAT": ("#D55E00", "s"),
    "FFD": ("#009E73", "D"),
    "greedy": ("#666666", "x"),
}
_LINES = ("#0072B2", "#666666", "#009E73", "#D55E00")


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    for section in ("paper", "hard", "public"):
        if section in results:
            yield section, _costs(results[section])
    for section, ours in (("replay", "comb"), ("passes", "consolidate")):
        if section in results:
            yield section, _replay(results[section], ours)


def _costs(every: dict[str, Document]) -> Figure:
    rows = {case: row for case, row in every.items() if reference(row)}
    figure = Figure(figsize=(9, 1.4 + 0.3 * len(rows)), layout="constrained")
    cost, time = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    names = [n for n in _STYLES if any(n in runs(row) for row in rows.values())]
    for rank, name in enumerate(names):
        colour, marker = _STYLES[name]
        shift = 0.1 * (rank - (len(names) - 1) / 2)
        points = [
            (line + shift, over, max(row[name]["seconds"], 0.01))
            for line, row in enumerate(rows.values())
            if (over := excess(row, name)) is not None
        ]
        if points:
            lines, overs, seconds = zip(*points, strict=True)
            cost.scatter(overs, lines, 24, colour, marker=marker, label=name)
            time.scatter(seconds, lines, 24, colour, marker=marker)
    cost.set_yticks(range(len(rows)), list(rows))
    cost.set_ylim(len(rows) - 0.5, -0.5)
    cost.set_xscale("symlog", linthresh=1, linscale=0.6)
    cost.set_xlim(left=-0.1)
    cost.set_xlabel("Total cost above the reference (%)")
    time.set_xscale("log")
    time.set_xlabel("Seconds")
    for axes in (cost, time):
        axes.xaxis.set_major_formatter("{x:g}")
        _plain(axes)
    figure.legend(loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _replay(rows: dict[str, Document], ours: str) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    (panels,) = figure.subplots(1, len(rows), sharey=True, squeeze=False)
    for axes, (flavors, row) in zip(panels, rows.items(), strict=True):
        names = sorted(row, key=lambda name: name != ours)
        for colour, name in zip(_LINES, names, strict=False):
            hourly = [0, *row[name]["hourly"]]
            axes.plot(hourly, color=colour, label=name, zorder=2 + (name == ours))
        axes.set(title=f"{flavors} flavors", xlabel="Hour")
        _plain(axes)
    panels[0].set(ylabel="Cost of the hosts in use", ylim=(0, None))
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _plain(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)

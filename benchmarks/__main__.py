"""Measure the chosen sections, then print every table and draw every plot."""

import argparse
import sys
from pathlib import Path

from benchmarks import cases, plots, results, sections, tables


def main() -> None:
    args = _arguments()
    settings = sections.Settings(
        args.public, args.cpsat_python, args.time_limit, args.row
    )
    args.output.mkdir(parents=True, exist_ok=True)
    path = args.output / "results.jsonl"
    measured = results.load(path)
    for section in args.sections:
        if section == "public" and args.public is None:
            print("public: not run without --public DIR", file=sys.stderr)
        elif section in sections.NAMES:
            for name, row in sections.run(section, settings):
                print(f"{section}: measured {name}", file=sys.stderr)
                measured.setdefault(section, {})[name] = row
                results.save(path, measured)

    for name, table in tables.tables(measured):
        (args.output / f"{name}.txt").write_text(table)
        print(f"\n{name}\n{table}", end="", flush=True)
    for name, figure in plots.figures(measured):
        figure.savefig(args.output / f"{name}.png", dpi=90)


def _arguments() -> argparse.Namespace:
    everything = list(sections.NAMES)
    parser = argparse.ArgumentParser("benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        default=everything,
        help=f"{', '.join(everything)} (default: all); report measures nothing",
    )
    parser.add_argument(
        "--row", action="append", metavar="NAME", help="only this row; may be repeated"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for every contender, in place of each section's own",
    )
    parser.add_argument(
        "--public", type=Path, metavar="DIR", help="the folder of published data sets"
    )
    parser.add_argument(
        "--cpsat-python", type=Path, metavar="PATH", help="a Python that has OR-Tools"
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        default=cases.ROOT / "doc" / "benchmarks",
        help="for the results, tables and plots (default: doc/benchmarks)",
    )
    args = parser.parse_args()
    if unknown := set(args.sections) - {*everything, "report"}:
        parser.error(
            f"no section {min(unknown)!r}; choose from {', '.join(everything)}"
        )
    if args.public and not (args.public / "expected.json").is_file():
        parser.error(f"{args.public} has no expected.json; see doc/benchmarks.rst")
    if args.time_limit is not None and not args.time_limit > 0:
        parser.error("--time-limit must be above 0")
    return args


if __name__ == "__main__":
    main()

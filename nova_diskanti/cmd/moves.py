"""What ``consolidate`` and ``drain`` share: limits, and a file or the live cloud."""

import argparse
import dataclasses
import fnmatch
from typing import Any

from nova_diskanti import files
from nova_diskanti.cmd import options
from nova_diskanti.exception import InvalidProblem
from nova_diskanti.model import Consolidation, Limits, Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser, "the cloud that nova.conf describes")
    options.add_plan_format(parser)
    options.add_time_limit(parser, 30)
    options.add_search(parser, live=True)
    parser.add_argument(
        "--max-moves", type=options.whole, metavar="N", help="plan at most N moves"
    )
    parser.add_argument(
        "--max-gb",
        type=options.whole,
        metavar="GB",
        help="copy at most this many GB of disks",
    )
    parser.add_argument(
        "--scope",
        metavar="NAME",
        help="move only within this aggregate or zone; with a file, within the hosts "
        "that match this pattern, such as 'rack1*'",
    )
    options.add_config_file(parser, "nova.conf, for the live cloud")
    parser.add_argument(
        "--apply",
        action="store_true",
        help="make the moves on the live cloud, now; not with --format html",
    )


def on_cloud(args: argparse.Namespace, drain: tuple[str, str | None] | None) -> int:
    if args.apply and args.format == "html":
        raise InvalidProblem(
            "--format html shows a plan, and --apply may plan again as it goes: "
            "write the page first, then run --apply with a table or JSON"
        )
    try:
        from nova_diskanti.consolidator import command
    except ImportError as error:
        raise InvalidProblem(
            f"give a problem file, or install the nova extra to read a cloud ({error})"
        ) from None
    return command.run(
        args.config_file,
        limits=_given(args),
        scope=args.scope,
        drain=drain,
        apply=args.apply,
        seconds=args.time_limit,
        solver=args.solver,
        seed=args.seed,
        format=args.format,
        full=args.full,
    )


def from_file(args: argparse.Namespace) -> tuple[Problem, Limits]:
    if args.apply:
        raise InvalidProblem(
            "--apply moves servers of the live cloud: leave out the problem file"
        )
    problem, scope = files.read_problem(args.problem), None
    if args.scope is not None:
        scope = frozenset(
            h for h in problem.hosts if fnmatch.fnmatchcase(h, args.scope)
        )
        if not scope:
            raise InvalidProblem(f"--scope {args.scope!r} matches no host")
    return problem, Limits(**_given(args), scope=scope)


def show(
    args: argparse.Namespace,
    problem: Problem,
    plan: Consolidation,
    drain: tuple[str, str | None] | None = None,
) -> None:
    if args.format == "json":
        print(files.moves_json(plan))
    elif args.format == "html":
        print(files.moves_html(problem, plan, drain=drain))
    else:
        print(files.moves_table(problem, plan, full=args.full))


def _given(args: argparse.Namespace) -> dict[str, Any]:
    names = (
        field.name for field in dataclasses.fields(Limits) if field.name != "scope"
    )
    return {n: value for n in names if (value := getattr(args, n, None)) is not None}

"""What ``consolidate`` and ``drain`` share: limits, and a file or the live cloud."""

import argparse
import dataclasses
import fnmatch
import functools
import sys
from collections.abc import Mapping
from typing import Any

from nova_diskanti import files
from nova_diskanti.cmd import options
from nova_diskanti.cmd.plan import INCOMPLETE
from nova_diskanti.cmd.watch import Watch
from nova_diskanti.exception import InvalidProblem
from nova_diskanti.model import Consolidation, Limits, Problem

#: The host to empty, and its drive if only that is to be emptied.
_Drain = tuple[str, str | None]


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


def run(args: argparse.Namespace, drain: _Drain | None = None) -> int:
    """Plan or make the moves of a consolidation, or of a drain if one is given."""
    return _on_cloud(args, drain) if args.problem is None else _on_file(args, drain)


def _on_cloud(args: argparse.Namespace, drain: _Drain | None) -> int:
    if args.apply and args.format == "html":
        raise InvalidProblem(
            "--format html shows a plan, and --apply may plan again as it goes: "
            "write the page first, then run --apply with a table or JSON"
        )
    try:
        from nova_diskanti.cloud import startup
    except ImportError as error:
        raise InvalidProblem(
            f"give a problem file, or install the nova extra to read a cloud ({error})"
        ) from None
    startup.configure(args.config_file)
    from nova_diskanti.cloud import failures
    from nova_diskanti.consolidator import command, passes
    from nova_diskanti.engine import solvers

    # A wrong solver is refused before a pass takes its lock or touches anything.
    if args.solver is not None:
        solvers.load(args.solver)
    limits, seconds = _given_limits(args), args.time_limit
    goal = passes.Goal(
        args.apply, limits, args.scope, drain, seconds, args.solver, args.seed
    )
    with failures.named():
        if args.apply:
            return command.apply(goal, args.format, args.full)
        cloud, plan = passes.preview(goal)
    for cell in cloud.unread_cells:
        print(
            f"nova-diskanti: note: cell {cell} cannot be read, so the plan leaves out "
            "its hosts; check its database",
            file=sys.stderr,
        )
    names = {id: f"{s.name} ({id})" for id, s in cloud.servers.items() if s.name}
    return _show(args, cloud.problem, plan, drain, names)


def _on_file(args: argparse.Namespace, drain: _Drain | None) -> int:
    host, drive = drain or (None, None)
    if args.apply:
        raise InvalidProblem(
            "--apply moves servers of the live cloud: leave out the problem file"
        )
    problem, scope = files.read_problem(args.problem), None
    if (pattern := args.scope) is not None:
        scope = frozenset(h for h in problem.hosts if fnmatch.fnmatchcase(h, pattern))
        if not scope:
            raise InvalidProblem(f"--scope {pattern!r} matches no host")
    limits = Limits(**_given_limits(args), scope=scope)

    from nova_diskanti import engine

    stop = engine.Stop(options.time_left(args))
    watch = Watch("searching", stop.cancel)
    if host is None:
        search = functools.partial(engine.consolidate, on_progress=watch.report)
    else:
        known = problem.hosts.get(host)
        index = known.find_drive(drive) if known and drive is not None else None
        search = functools.partial(engine.drain, host=host, drive=index)
    solver = args.solver or "auto"
    plan = watch.run(
        lambda: search(problem, stop=stop, limits=limits, solver=solver, seed=args.seed)
    )
    return _show(args, problem, plan, drain)


def _show(
    args: argparse.Namespace,
    problem: Problem,
    plan: Consolidation,
    drain: _Drain | None,
    names: Mapping[str, str] | None = None,
) -> int:
    """Print a plan, and return the exit status."""
    if args.format == "json":
        print(files.moves_json(plan, problem))
    elif args.format == "html":
        print(files.moves_html(problem, plan, drain=drain, names=names))
    else:
        print(files.moves_table(problem, plan, full=args.full))
    return INCOMPLETE if drain and plan.stays else 0


def _given_limits(args: argparse.Namespace) -> dict[str, Any]:
    names = (one.name for one in dataclasses.fields(Limits) if one.name != "scope")
    return {n: value for n in names if (value := getattr(args, n, None)) is not None}

"""Give each requested instance a host and drives, at the least cost."""

import argparse
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from nova_diskanti import files
from nova_diskanti.cmd import options
from nova_diskanti.cmd.watch import Watch
from nova_diskanti.model import Plan, Problem

if TYPE_CHECKING:
    from nova_diskanti.engine import Stop

INCOMPLETE = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    options.add_plan_format(parser)
    options.add_time_limit(parser, 60)
    parser.add_argument(
        "--batch-size",
        type=options.count,
        metavar="N",
        help="take the requests N at a time, as the scheduler service would, "
        "knowing nothing of later ones (default: all at once)",
    )
    parser.add_argument(
        "--driver",
        default="comb",
        help="comb (the default), or a baseline: f1, f2 or greedy",
    )
    options.add_search(parser)
    options.add_cache_dir(parser)


def run(args: argparse.Namespace) -> int:
    problem = files.read_problem(args.problem)
    if args.format == "html" and not problem.requests:
        print(files.cloud_html(problem))
        return 0

    from nova_diskanti import engine
    from nova_diskanti.engine import solvers

    # A wrong solver is refused even where the search would end without it.
    if args.solver != "auto":
        solvers.load(args.solver)
    stop = engine.Stop(options.time_left(args))
    watch = Watch("searching", stop.cancel)
    greedy = None
    if args.format == "html" and args.driver != "greedy":
        greedy = watch.run(lambda: _greedy(problem, stop, args))
    solve: Callable[..., Plan] = engine.solve
    if args.batch_size:
        solve = functools.partial(engine.in_batches, size=args.batch_size)
    plan = watch.run(
        lambda: solve(
            problem,
            stop=stop,
            driver=args.driver,
            solver=args.solver,
            seed=args.seed,
            catalog=engine.Catalog(args.cache_dir),
            on_progress=watch.report,
        )
    )
    if args.format == "json":
        print(files.plan_json(plan))
    elif args.format == "html":
        print(files.plan_html(problem, plan, greedy=greedy))
    else:
        print(files.plan_table(problem, plan, full=args.full))
    return INCOMPLETE if plan.unplaced else 0


def _greedy(problem: Problem, stop: "Stop", args: argparse.Namespace) -> Plan | None:
    """Return the plan to count the saving against, if it ends in its share of time."""
    from nova_diskanti import engine

    part = stop.within(stop.remaining / 4, None)
    if part.expired:
        return None
    plan = engine.solve(
        problem, part, driver="greedy", solver=args.solver, seed=args.seed
    )
    return None if part.expired else plan

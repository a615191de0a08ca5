"""Give each requested instance a host and drives, at the least cost."""

import argparse
import functools
from collections.abc import Callable

from nova_diskanti import files
from nova_diskanti.cmd import options
from nova_diskanti.cmd.watch import Watch
from nova_diskanti.files.text import figure
from nova_diskanti.model import Plan

INCOMPLETE = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument(
        "--format",
        choices=("table", "json"),
        default="table",
        help="a table for people (the default), or JSON",
    )
    parser.add_argument(
        "--full",
        action="store_true",
        help="list every instance in the table, however many there are",
    )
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
    parser.add_argument(
        "--solver",
        default="auto",
        help="highs, gurobi, or auto (the default): Gurobi where it has a full licence",
    )
    parser.add_argument(
        "--seed",
        type=options.seed,
        default=0,
        help="the seed of the search's random choices (default: 0)",
    )
    options.add_cache_dir(parser)


def run(args: argparse.Namespace) -> int:
    problem = files.read_problem(args.problem)

    from nova_diskanti import engine
    from nova_diskanti.engine import solvers

    # A wrong solver is refused even where the search would end without it.
    if args.solver != "auto":
        solvers.load(args.solver)
    stop = engine.Stop(options.time_left(args))
    watch = Watch("searching", stop.cancel)

    def report(progress: engine.Progress) -> None:
        cost, bound = figure(progress.cost), figure(progress.bound)
        watch.status = f"cost {cost}, bound {bound}; Ctrl-C takes this plan"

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
            on_progress=report,
        )
    )
    if args.format == "json":
        print(files.plan_json(plan))
    else:
        print(files.plan_table(problem, plan, full=args.full))
    return INCOMPLETE if plan.unplaced else 0

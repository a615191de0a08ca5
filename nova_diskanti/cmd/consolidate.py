"""Move running instances onto the cheapest hosts, in the fewest moves."""

import argparse

from nova_diskanti.cmd import moves, options
from nova_diskanti.cmd.watch import Watch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    moves.add_arguments(parser)
    parser.add_argument(
        "--min-gain",
        type=options.cost,
        metavar="COST",
        help="the least saving that is worth one move",
    )
    parser.add_argument(
        "--headroom",
        type=options.share,
        metavar="SHARE",
        help="keep this share of capacity free on the hosts in use, such as 0.1",
    )
    parser.add_argument(
        "--spare-hosts",
        type=options.whole,
        metavar="N",
        help="keep enough free capacity on the hosts in use to lose any N of them",
    )


def run(args: argparse.Namespace) -> int:
    if args.problem is None:
        return moves.on_cloud(args, None)
    problem, limits = moves.from_file(args)

    from nova_diskanti import engine

    stop = engine.Stop(options.time_left(args))
    watch = Watch("searching", stop.cancel)
    plan = watch.run(
        lambda: engine.consolidate(
            problem,
            stop,
            limits,
            solver=args.solver or "auto",
            seed=args.seed,
            on_progress=watch.report,
        )
    )
    moves.show(args, problem, plan)
    return 0

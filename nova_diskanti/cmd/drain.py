"""Move every instance off a host, or off one of its drives."""

import argparse

from nova_diskanti.cmd import moves, options
from nova_diskanti.cmd.plan import INCOMPLETE
from nova_diskanti.cmd.watch import Watch
from nova_diskanti.exception import InvalidProblem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="the host to empty")
    moves.add_arguments(parser)
    parser.add_argument(
        "--drive",
        help="only this drive: its index in a file, or else its id or provider's UUID",
    )


def run(args: argparse.Namespace) -> int:
    if args.problem is None:
        return moves.on_cloud(args, (args.host, args.drive))
    if args.drive is not None and not args.drive.isdecimal():
        raise InvalidProblem(f"--drive {args.drive!r} is not an index, counted from 0")
    drive = None if args.drive is None else int(args.drive)
    problem, limits = moves.from_file(args)

    from nova_diskanti import engine

    solver = args.solver or "auto"
    stop = engine.Stop(options.time_left(args))
    plan = Watch("searching", stop.cancel).run(
        lambda: engine.drain(
            problem, args.host, stop, drive, limits, solver=solver, seed=args.seed
        )
    )
    moves.show(args, problem, plan, (args.host, args.drive))
    return INCOMPLETE if plan.stays else 0

"""Give the servers of a dead drive new disks, and keep the disks that survive."""

import argparse
import logging
import sys
import warnings

from nova_diskanti.cmd import options
from nova_diskanti.exception import InvalidProblem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="the host whose drive has died")
    parser.add_argument(
        "--drive",
        action="append",
        default=[],
        metavar="MOUNT",
        help="only the servers on this drive: its mount point, device or ID; may be "
        "repeated",
    )
    parser.add_argument("--server", help="only this server: its name or UUID")
    parser.add_argument(
        "--assume-lost",
        action="store_true",
        help="replace the disks on the named drives even if a drive is only unmounted "
        "or hanging, or its files can still be read",
    )
    parser.add_argument(
        "--image",
        metavar="UUID",
        help="make the lost root of --server from this image in place of its own",
    )
    parser.add_argument(
        "--apply", action="store_true", help="carry out the plan, after asking"
    )
    parser.add_argument(
        "--yes", action="store_true", help="do not ask; this assumes no drive lost"
    )
    options.add_config_file(parser, "a controller's nova.conf, if not in /etc/nova")
    options.add_format(parser)


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    from nova_diskanti.cloud import startup

    # Nova's libraries would write between the plan and the question.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")
    startup.configure(args.config_file)
    from nova_diskanti.cloud import failures

    with failures.named():
        return _recover(args)


def _check_flags(args: argparse.Namespace) -> None:
    if args.assume_lost and not args.drive:
        raise InvalidProblem("--assume-lost needs --drive, to say which drive is lost")
    if args.image and not args.server:
        raise InvalidProblem("--image needs --server, to say whose root it is for")
    if args.yes and not args.apply:
        raise InvalidProblem("--yes answers the question of --apply; give both")
    if args.apply and not args.yes and not (sys.stdin and sys.stdin.isatty()):
        raise InvalidProblem(
            "--apply asks before it replaces a disk, and standard input is not a "
            "terminal; read the plan without --apply, then add --yes"
        )


def _recover(args: argparse.Namespace) -> int:
    import nova.conf

    from nova_diskanti.cloud import credentials
    from nova_diskanti.recovery import report, run
    from nova_diskanti.recovery.plan import Action, Goal, Planner

    api = credentials.from_conf(nova.conf.CONF)
    goal = Goal(args.host, args.drive, args.assume_lost, args.server, args.image)
    plan = Planner(goal, api).plan()
    due = [one for one in plan.recoveries if one.action is not Action.NONE]
    asks, as_json = due and args.apply and not args.yes, args.format == "json"
    if asks or not as_json:
        # Whoever answers must see the plan, also where the output goes to a file.
        to = sys.stderr if asks else sys.stdout
        print(report.plan_table(plan), file=to, flush=True)
    if asks and not _agrees():
        _say("Nothing was changed.")
        return 1
    results = run.apply(plan, api, _say) if args.apply else {}
    if as_json:
        print(report.to_json(plan, results))
    elif due and args.apply:
        print(report.results_text(plan, results))
    elif due:
        print("Nothing was changed. Add --apply to carry this out.")
    return int(len(due) < len(plan.recoveries) or any(results.values()))


def _agrees() -> bool:
    question = "\nA replaced disk has none of its data. Type yes to go on: "
    print(question, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() == "yes"


def _say(line: str) -> None:
    sys.stderr.write(f"{line}\n")

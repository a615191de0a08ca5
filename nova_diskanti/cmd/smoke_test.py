"""Boot, check, move and delete a spread server on a running cloud."""

import argparse
import signal

from nova_diskanti.cmd import credentials, options

CHECK_FAILED = 1

_MOVES = {"both": ("live", "cold"), "live": ("live",), "cold": ("cold",), "none": ()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--image", required=True, help="name or ID of the image")
    credentials.add_os_cloud(parser)
    parser.add_argument(
        "--flavor", help="name or ID of a spread flavor (default: a temporary one)"
    )
    parser.add_argument("--network", help="name or ID of a network (default: none)")
    parser.add_argument(
        "--move",
        choices=_MOVES,
        default="both",
        help="the migrations to try where there are two hosts (default: %(default)s)",
    )
    parser.add_argument(
        "--timeout",
        type=options.seconds,
        default=600,
        metavar="SECONDS",
        help="how long to wait for any one change (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from nova_diskanti.smoke.run import Options, SmokeTest

    chosen = Options(
        cloud=args.os_cloud,
        image=args.image,
        flavor=args.flavor,
        network=args.network,
        moves=_MOVES[args.move],
        timeout=args.timeout,
    )
    test = SmokeTest(chosen)
    # A CI job's time limit or a closed terminal must clean up as Ctrl-C does.
    before = {
        number: signal.signal(number, signal.default_int_handler)
        for number in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        return 0 if test.run() else CHECK_FAILED
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

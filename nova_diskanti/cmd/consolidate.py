"""Move running instances onto the cheapest hosts, in the fewest moves."""

import argparse

from nova_diskanti.cmd import moves, options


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
    return moves.run(args)

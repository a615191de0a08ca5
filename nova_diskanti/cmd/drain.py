"""Move every instance off a host, or off one of its drives."""

import argparse

from nova_diskanti.cmd import moves


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="the host to empty")
    moves.add_arguments(parser)
    parser.add_argument(
        "--drive",
        help="only this drive, whose disks move to other drives of the host where they "
        "fit: its mount point, device, ID or provider's UUID, or in a file its name or "
        "index",
    )


def run(args: argparse.Namespace) -> int:
    return moves.run(args, (args.host, args.drive))

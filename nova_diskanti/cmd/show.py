"""Say which disk is on which drive, for a server or a host of a running cloud."""

import argparse

from nova_diskanti.cmd import credentials, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="SERVER|HOST",
        help="the name or UUID of a server of any project, or of a compute node",
    )
    credentials.add_arguments(parser)
    options.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from nova_diskanti.files.drives import report_json, report_table
    from nova_diskanti.snapshot import show

    report = show.report(credentials.connect(args), args.name)
    print((report_json if args.format == "json" else report_table)(report))
    return 0

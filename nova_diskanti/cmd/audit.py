"""Compare Placement with Nova and the hosts' disk files, and repair allocations."""

import argparse
import logging
import warnings

from nova_diskanti.cmd import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config_file(parser, "a controller's nova.conf, if not in /etc/nova")
    parser.add_argument(
        "--heal",
        action="store_true",
        help="remove leaked allocations, and allocate the drives that disks are really "
        "on; no file is changed, nor any server with an operation in progress",
    )
    parser.add_argument(
        "--skip-hosts",
        action="store_true",
        help="ask no host for its files: check allocations against Nova alone",
    )
    parser.add_argument(
        "--list-drives",
        action="store_true",
        help="first print every drive, with its serial and its real free space",
    )
    parser.add_argument(
        "--host-timeout",
        type=options.count,
        default=20,
        metavar="SECONDS",
        help="how long a host has to answer (default: %(default)s)",
    )
    parser.add_argument(
        "--recheck-after",
        type=options.count,
        default=5,
        metavar="SECONDS",
        help="report only what is still wrong this much later (default: %(default)s)",
    )
    parser.add_argument(
        "--stuck-after",
        type=options.seconds,
        default=1800,
        metavar="SECONDS",
        help="report a build that has an allocation and has reached no host in this "
        "time (default: %(default)s)",
    )
    options.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from nova_diskanti.cloud import startup

    # The report names what failed. Under cron, Nova's libraries would mail the rest.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")
    startup.configure(args.config_file)
    from nova_diskanti.audit.run import Audit, Settings
    from nova_diskanti.cloud import failures

    timeout = None if args.skip_hosts else args.host_timeout
    with failures.named():
        settings = Settings(args.heal, timeout, args.recheck_after, args.stuck_after)
        report = Audit(settings).run()
    if args.list_drives and args.format != "json":
        print(report.drive_table(), end="\n\n")
    print(report.json() if args.format == "json" else report.text())
    return int(bool(report.findings))

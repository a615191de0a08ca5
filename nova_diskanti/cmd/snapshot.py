"""Write a running cloud as a problem file. Nothing in the cloud is changed."""

import argparse
import re
import sys

from nova_diskanti import files
from nova_diskanti.cloud.disks import MAX_EPHEMERAL_DISKS
from nova_diskanti.cmd import credentials
from nova_diskanti.files.problem import MAX_DRIVES
from nova_diskanti.files.snapshot import Snapshot, snapshot_json, snapshot_yaml
from nova_diskanti.snapshot.assumptions import Assumptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cloud_arguments(parser)
    parser.add_argument(
        "--cold",
        action="store_true",
        help="let stopped servers move too, as the cold_migration option does",
    )
    parser.add_argument(
        "--format",
        choices=("yaml", "json", "html"),
        default="yaml",
        help="a problem file in YAML (the default) or JSON, or a page that shows "
        "the cloud",
    )


def run(args: argparse.Namespace) -> int:
    snapshot = read(args, cold=args.cold)
    if args.format == "html":
        print(files.cloud_html(snapshot.problem))
    else:
        print((snapshot_json if args.format == "json" else snapshot_yaml)(snapshot))
    return 0


def add_cloud_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that read() takes, which ``capacity`` has too."""
    credentials.add_arguments(parser)
    parser.add_argument(
        "--drives",
        type=_drives,
        action="append",
        default=[],
        metavar="[HOSTS=]SIZES",
        help="the usable GB of each drive, such as 480,4x1920, for hosts that report "
        "no drives: all of them, or those that match a pattern such as 'dense*'; "
        "may be repeated (default: one drive as large as DISK_GB)",
    )
    parser.add_argument(
        "--spread",
        type=_spread,
        action="append",
        default=[],
        metavar="FLAVORS[=N]",
        help="take the flavors that match this pattern, and have no disk policy, to "
        "spread their root and N ephemeral disks (default: 1); may be repeated",
    )


def read(args: argparse.Namespace, *, cold: bool = False) -> Snapshot:
    """Read the cloud, and say on standard error what was assumed."""
    from nova_diskanti.snapshot import problem

    assumed = Assumptions(args.drives, args.spread, cold)
    taken = problem.take(credentials.connect(args), assumed)
    for note in taken.notes:
        print(f"nova-diskanti: note: {note}", file=sys.stderr)
    return taken


def _drives(text: str) -> tuple[str, tuple[int, ...]]:
    pattern, _, listed = text.rpartition("=")
    sizes: list[int] = []
    for part in listed.lower().split(","):
        found = re.fullmatch(r"(?:([1-9][0-9]{0,3})x)?([1-9][0-9]{0,8})", part.strip())
        if not found:
            raise argparse.ArgumentTypeError(
                f"{part!r} is not a size in whole GB, such as 1920, or 4x1920 for four"
            )
        sizes += [int(found[2])] * int(found[1] or 1)
    if len(sizes) > MAX_DRIVES:
        raise argparse.ArgumentTypeError(f"a host has at most {MAX_DRIVES:,} drives")
    return pattern.strip() or "*", tuple(sizes)


def _spread(text: str) -> tuple[str, int]:
    pattern, _, parts = text.rpartition("=") if "=" in text else (text, "", "1")
    if not (parts.isdecimal() and 1 <= int(parts) <= MAX_EPHEMERAL_DISKS):
        raise argparse.ArgumentTypeError(
            f"{parts!r} is not a number of disks from 1 to {MAX_EPHEMERAL_DISKS}"
        )
    return pattern, int(parts)

"""Write a running cloud as a problem file. Nothing in the cloud is changed."""

import argparse

from nova_diskanti import files
from nova_diskanti.cmd import snapshot_options
from nova_diskanti.files.snapshot import snapshot_json, snapshot_yaml


def add_arguments(parser: argparse.ArgumentParser) -> None:
    snapshot_options.add_arguments(parser)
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
    snapshot = snapshot_options.read(args, cold=args.cold)
    if args.format == "html":
        print(files.cloud_html(snapshot.problem))
    else:
        print((snapshot_json if args.format == "json" else snapshot_yaml)(snapshot))
    return 0

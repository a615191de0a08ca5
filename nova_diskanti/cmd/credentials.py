"""The flags that say which cloud a command reaches through its public APIs."""

import argparse
from typing import TYPE_CHECKING

from nova_diskanti.cmd import options

if TYPE_CHECKING:
    from nova_diskanti.cloud.api import Api


def add_arguments(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group()
    add_os_cloud(either)
    options.add_config_file(either, "take the credentials from this nova.conf instead")


def add_os_cloud(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--os-cloud",
        metavar="NAME",
        help="an administrator's cloud in clouds.yaml "
        "(default: OS_CLOUD, or the variables of an openrc file)",
    )


def connect(args: argparse.Namespace) -> "Api":
    from nova_diskanti.cloud import api, credentials

    if args.config_file:
        return credentials.from_files(args.config_file)
    return api.Api(args.os_cloud)

"""The arguments that subcommands share."""

import argparse
import os
import time
from pathlib import Path


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a YAML or JSON problem file, or - for standard input",
    )


def add_cache_dir(parser: argparse.ArgumentParser) -> None:
    home = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(home):
        home = os.path.expanduser("~/.cache")
    parser.add_argument(
        "--cache-dir",
        type=Path,
        default=Path(home, "nova-diskanti"),
        metavar="DIR",
        help="where configurations are kept "
        "(default: nova-diskanti under $XDG_CACHE_HOME or ~/.cache)",
    )


def add_time_limit(parser: argparse.ArgumentParser, default: float) -> None:
    parser.add_argument(
        "--time-limit",
        type=seconds,
        default=default,
        metavar="SECONDS",
        help="stop this long after the command starts (default: %(default)s)",
    )


def time_left(args: argparse.Namespace) -> float:
    """Return the limit less what imports and reading took, and time to finish in."""
    finishing = min(0.4, args.time_limit / 10)
    return args.time_limit - (time.monotonic() - args.started) - finishing


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def seconds(text: str) -> float:
    try:
        if (value := float(text)) >= 0:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds, 0 or more")

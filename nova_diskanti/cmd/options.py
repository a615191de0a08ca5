"""The arguments that subcommands share."""

import argparse
import math
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class Parser(argparse.ArgumentParser):
    """A subcommand's parser, whose flags may stand anywhere among its other words.

    Plain parsing takes an optional word for absent once a flag comes before it.
    """

    _intermixing = False

    def parse_known_args(
        self, args: Iterable[str] | None = None, namespace: Any = None
    ) -> tuple[Any, list[str]]:
        words = list(args or ())
        # Intermixed parsing calls this method in turn, and loses a "--".
        if self._intermixing or "--" in words:
            return super().parse_known_args(words, namespace)
        self._intermixing = True
        try:
            return self.parse_known_intermixed_args(words, namespace)
        finally:
            self._intermixing = False


def add_problem(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """``default`` says what is read without a file, which is otherwise required."""
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        nargs="?" if default else None,
        help="a YAML or JSON problem file, or - for standard input"
        + (f" (default: {default})" if default else ""),
    )


def add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        choices=("table", "json"),
        default="table",
        help="a table for people (the default), or JSON",
    )


def add_plan_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format",
        choices=("table", "json", "html"),
        default="table",
        help="a table for people (the default), JSON, or one self-contained HTML page "
        "to redirect to a file",
    )
    parser.add_argument(
        "--full",
        action="store_true",
        help="list every instance in the table, however many there are",
    )


def add_config_file(parser: argparse._ActionsContainer, what: str) -> None:
    parser.add_argument(
        "--config-file",
        action="append",
        default=[],
        metavar="FILE",
        help=f"{what}; may be repeated",
    )


def add_search(parser: argparse.ArgumentParser, *, live: bool = False) -> None:
    """With ``live``, the solver is None unless given, so that nova.conf can choose."""
    default = "auto, or on a live cloud that of nova.conf" if live else "auto"
    parser.add_argument(
        "--solver",
        default=None if live else "auto",
        help="highs, gurobi, or auto: Gurobi where it has a full licence "
        f"(default: {default})",
    )
    parser.add_argument(
        "--seed",
        type=whole,
        default=0,
        help="the seed of the search's random choices (default: 0)",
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
    page = getattr(args, "format", None) == "html"
    finishing = min(2 if page else 0.4, args.time_limit / 10)
    return args.time_limit - (time.monotonic() - args.started) - finishing


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def seconds(text: str) -> float:
    return _number(text, math.inf, "a number of seconds, 0 or more")


def cost(text: str) -> float:
    return _number(text, 1e15, "a cost, 0 or more")


def share(text: str) -> float:
    return _number(text, 0.99, "a share from 0 to 0.99")


def _number(text: str, most: float, what: str) -> float:
    try:
        if 0 <= (value := float(text)) <= most:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

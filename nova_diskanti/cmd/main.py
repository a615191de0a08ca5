"""The ``nova-diskanti`` command.

A subcommand is a module with ``add_arguments(parser)`` and ``run(args)``. Each
imports the engine only when it runs, so help and usage errors come at once.
"""

import argparse
import atexit
import io
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence

import nova_diskanti
from nova_diskanti import exception
from nova_diskanti.cmd import (
    audit,
    capacity,
    consolidate,
    drain,
    options,
    plan,
    precompute,
    recover,
    show,
    smoke_test,
    snapshot,
)
from nova_diskanti.files.text import printable

COMMANDS = {
    "plan": plan,
    "consolidate": consolidate,
    "drain": drain,
    "recover": recover,
    "snapshot": snapshot,
    "capacity": capacity,
    "show": show,
    "audit": audit,
    "precompute": precompute,
    "smoke-test": smoke_test,
}

REFUSED = 2
FAILED = 3
_REFUSALS = (
    exception.InvalidProblem,
    exception.ModelTooLarge,
    exception.SolverUnavailable,
    exception.UnknownPlugin,
)


def main() -> int:
    status = run(sys.argv[1:])
    # A solver that was left behind at the time limit would hold up the exit.
    if sum(not thread.daemon for thread in threading.enumerate()) > 1:
        # A process pool's semaphores are released by an exit function.
        atexit._run_exitfuncs()
        os._exit(status)
    return status


def run(argv: Sequence[str]) -> int:
    """Run a subcommand, and return its exit status with all output flushed."""
    args = build_parser().parse_args(argv, argparse.Namespace(started=time.monotonic()))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status: int = COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _discard_output()
        return 128 + signal.SIGPIPE
    except OSError as error:
        _discard_output()
        return _complain(error, FAILED)
    except exception.DiskantiError as error:
        return _complain(error, REFUSED if isinstance(error, _REFUSALS) else FAILED)
    except Exception:
        # Python's own status for a crash is 1, which here means a partial plan.
        traceback.print_exc()
        return FAILED
    return status


def build_parser() -> argparse.ArgumentParser:
    """Return the parser, from which doc/cli.rst is made too."""
    parser = argparse.ArgumentParser("nova-diskanti", description=nova_diskanti.__doc__)
    commands = parser.add_subparsers(
        dest="command", required=True, parser_class=options.Parser
    )
    for name, module in COMMANDS.items():
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
    return parser


def _complain(error: Exception, status: int) -> int:
    print(f"nova-diskanti: error: {printable(str(error))}", file=sys.stderr)
    return status


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

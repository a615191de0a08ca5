"""Build, enter and end a real OpenStack that lives in its own namespaces."""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from tools.stack import install, layout
from tools.stack.cloud import Cloud
from tools.stack.errors import StackError

# A cache would be root's, in the way of the next `make test`.
_PYTEST = ("--verbose", "--durations=5", "-p", "no:cacheprovider")
_TESTS = (
    ("nova-diskanti", "smoke-test", "--image", layout.IMAGE),
    ("pytest", *_PYTEST, "tests/devstack/test_drives.py", "tests/stack"),
)
_FAULTS = (("pytest", *_PYTEST, "--capture=no", "tests/faults"),)
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_TROUBLE = re.compile(r"\b(CRITICAL|ERROR)\b|WARNING nova_diskanti|\[error\]|: error :")
_LOG_LINES = 60

_WELCOME = """\
The cloud is up. For a shell with its `openstack` client and credentials:

    tools/stack/ctl run bash

Logs are in .stack/logs. `make unstack` ends it."""


def main() -> int:
    arguments = _parser().parse_args()
    os.umask(0o022)  # The nodes' users must be able to read what we write.
    for number in _INTERRUPTS:
        signal.signal(number, signal.default_int_handler)
    cloud = Cloud()
    try:
        match arguments.action:
            case "up":
                with _new_cloud(cloud, keep=True):
                    print(_WELCOME)
            case "test":
                with _new_cloud(cloud, keep=False), _step("Testing"):
                    _test(cloud, _TESTS)
            case "faults":
                with _new_cloud(cloud, keep=False, computes=()), _step("Testing"):
                    _test(cloud, _FAULTS)
            case "down":
                cloud.destroy()
            case "reload":
                _reload(cloud)
            case "run":
                _become(cloud.client_command(*arguments.argv))
            case "on":
                node = next(n for n in cloud.nodes if n.name == arguments.node)
                _become(node.command(*arguments.argv))
    except StackError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tools/stack/ctl", description=__doc__)
    add = parser.add_subparsers(dest="action", required=True).add_parser
    add("up", help="install what is missing, and start the cloud")
    add("down", help="end the cloud, and delete all that it wrote")
    add("reload", help="install the checkout again, and restart Nova")
    add("test", help="start the cloud, run its tests, and end it")
    add("faults", help="start a cloud of fake hosts, break it under load, and end it")
    run = add("run", help="run a program of the host with the cloud's credentials")
    on = add("on", help="run a program inside a node")
    on.add_argument("node", choices=layout.ADDRESSES)
    for action in (run, on):
        action.add_argument("argv", nargs=argparse.PARSER, metavar="COMMAND")
    return parser


@contextmanager
def _new_cloud(
    cloud: Cloud, keep: bool, computes: Iterable[str] = layout.DRIVES
) -> Iterator[None]:
    """A cloud that outlives the block only if asked to, and if all went well."""
    if any(node.up for node in cloud.nodes):
        raise StackError("This checkout's cloud is already up: run `make unstack`.")
    cloud.destroy()  # Delete the files of a cloud that a reboot ended.
    with _step("Installing"):
        image = install.install()
    kept = False
    try:
        with _step("Starting the cloud"):
            cloud.boot()
            _client(cloud, "python", "-m", "tools.stack.deploy", str(image), *computes)
        yield
        kept = keep
    except StackError:
        _print_trouble()
        raise
    finally:
        if not kept:
            for number in _INTERRUPTS:
                signal.signal(number, signal.SIG_IGN)
            cloud.destroy()


def _test(cloud: Cloud, commands: Iterable[Sequence[str]]) -> None:
    # An interrupted test cannot remove its own temporary files.
    with tempfile.TemporaryDirectory(prefix="diskanti-") as scratch:
        os.chmod(scratch, 0o1777)
        for command in commands:
            _client(cloud, "env", f"TMPDIR={scratch}", *command)
    for node in cloud.nodes:
        if node.outside_attempts():
            raise StackError(f"A program on {node.name} tried an outside address.")


def _reload(cloud: Cloud) -> None:
    names = ("nova-api", "nova-conductor", "nova-scheduler")
    with _step("Installing"):
        install.install_python_packages()
    with _step("Restarting Nova"):
        cloud.restart(*map(cloud.controller.service, names))
        cloud.restart(*(c.service("nova-compute") for c in cloud.computes.values()))


def _client(cloud: Cloud, *argv: str) -> None:
    """Run a program on the cloud's network. None of its processes outlives the call."""
    process = subprocess.Popen(
        cloud.client_command(*argv),
        cwd=layout.CHECKOUT,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        status = process.wait()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    if status:
        raise StackError(f"`{' '.join(argv)}` ended with {status}.")


def _become(argv: Sequence[str]) -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execvp(argv[0], list(argv))


@contextmanager
def _step(title: str) -> Iterator[None]:
    print(f"{title}...", flush=True)
    start = time.monotonic()
    yield
    print(f"{title} took {time.monotonic() - start:.0f} s.", flush=True)


def _print_trouble() -> None:
    """Print each log's last errors, before the logs are deleted with the cloud."""
    for log in sorted(layout.LOGS.glob("*.log")):
        lines = log.read_text(errors="replace").splitlines()
        if trouble := list(filter(_TROUBLE.search, lines))[-_LOG_LINES:]:
            print(f"\n--- Last errors in {log.name}", *trouble, sep="\n")
    sys.stdout.flush()

"""What an operator runs on the controller."""

import contextlib
import json
import subprocess
from unittest import mock

from tools.stack import programs
from tools.stack.cloud import Cloud

_CONFIG = ("--config-file=/etc/nova/nova.conf", "--config-file=/etc/nova/node.conf")


def manage(*arguments, status=0):
    """Run ``nova-manage placement``."""
    _run(programs.nova_script("nova-manage", "placement", *arguments), status)


def audit(*flags, status=0):
    flags = (*_CONFIG, "--format=json", "--recheck-after=1", *flags)
    return json.loads(_run(programs.script("nova-diskanti", "audit", *flags), status))


@contextlib.contextmanager
def stock_scheduler():
    """Run Nova's own scheduler in the place of ours."""
    node = Cloud.attach().controller
    ours = node.service("nova-scheduler")
    program = programs.Program(
        programs.nova_script("nova-scheduler"),
        programs.PROGRAMS["nova-scheduler"].ready,
        user="nova",
    )
    with mock.patch.dict(programs.PROGRAMS, {"stock-scheduler": program}):
        stock = node.service("stock-scheduler")
    ours.stop()
    try:
        stock.start({"scheduler": {"workers": 1}})
        yield
    finally:
        stock.stop()
        ours.start()


def _run(argv, status):
    command = Cloud.attach().controller.command(*argv, user="nova")
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout

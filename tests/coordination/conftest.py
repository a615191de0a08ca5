import logging
import subprocess
import sys

import pytest

from tests.coordination.redis_server import PASSWORD, RedisServer


@pytest.fixture
def server():
    with RedisServer() as server:
        yield server


@pytest.fixture
def spawn():
    """Run Python source in a process, and return it once it has printed ``ready``."""
    processes = []

    def spawn(source, *arguments):
        process = subprocess.Popen(
            [sys.executable, "-c", source, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        processes.append(process)
        assert process.stdout.readline() == "ready\n"
        return process

    yield spawn
    for process in processes:
        with process:
            process.kill()


@pytest.fixture(autouse=True)
def no_password_in_the_log(caplog):
    caplog.set_level(logging.DEBUG)
    yield
    for record in caplog.get_records("call"):
        assert PASSWORD not in logging.Formatter().format(record)

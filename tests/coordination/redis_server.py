"""A Redis server of a test's own: ``with RedisServer() as server``."""

import contextlib
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Self
from urllib.parse import urlencode

import redis

PASSWORD = "hunter2-s3cret"


def wait_until(condition: Callable[[], object], seconds: float = 10) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)


class RedisServer:
    """It listens on loopback, asks for PASSWORD and saves nothing."""

    def __init__(self) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.kill()

    def url(self, password: str = PASSWORD, **options: object) -> str:
        return f"redis://:{password}@127.0.0.1:{self.port}?{urlencode(options)}"

    def start(self) -> None:
        program = shutil.which("redis-server")
        if program is None:
            raise RuntimeError(
                "found no redis-server: install the Debian package redis-server"
            )
        self._folder = tempfile.TemporaryDirectory()
        options = {
            "bind": "127.0.0.1",
            "port": str(self.port),
            "requirepass": PASSWORD,
            "dir": self._folder.name,
            "save": "",
            "loglevel": "warning",
        }
        words = [word for key, value in options.items() for word in (f"--{key}", value)]
        self._process = subprocess.Popen([program, *words])
        try:
            wait_until(self._listens)
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        """End the server. Its data is lost."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None
            self._folder.cleanup()

    @contextlib.contextmanager
    def hung(self) -> Iterator[None]:
        """Accept connections within the block, but answer nothing."""
        assert self._process is not None
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def command(self, *words: str) -> object:
        with redis.Redis("127.0.0.1", self.port, password=PASSWORD) as client:
            return client.execute_command(*words)

    def _listens(self) -> bool:
        assert self._process is not None
        assert self._process.poll() is None, "redis-server ended: see its output"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

"""Programs that the benchmark starts, watches and ends."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

import psutil

#: Processes count as idle below this share of one core.
_IDLE = 0.1
_IDLE_SECONDS = 0.5


class BenchmarkError(Exception):
    """The run cannot go on."""


class Process:
    """A program and its descendants. Leaving the context kills them."""

    def __init__(
        self,
        command: Sequence[str | Path],
        log: Path,
        settings: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        with log.open("w") as output:
            self._child = subprocess.Popen(
                command,
                env={**os.environ, **(settings or {})},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def kill(self) -> None:
        if self._child.returncode is not None:
            return
        # The solver has a session of its own, which the group's signal misses.
        family = self._family()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._child.pid, signal.SIGKILL)
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self._child.wait()

    def wait_for(self, what: str, done: Callable[[], bool], limit: float = 180) -> None:
        deadline = time.monotonic() + limit
        while not done():
            if self._ended():
                raise self.failure(f"ended before {what}")
            if time.monotonic() > deadline:
                raise self.failure(f"ran for {limit:.0f} s without {what}")
            time.sleep(0.1)

    def wait_for_port(self, port: int) -> None:
        self.wait_for(f"listening on port {port}", lambda: _listens(port))

    def read_log(self) -> str:
        return self.log.read_text(errors="replace")

    def failure(self, text: str) -> BenchmarkError:
        end = self.read_log()[-3000:]
        return BenchmarkError(f"{self.log.stem} {text}. The end of its log:\n{end}")

    def resident_mb(self) -> float:
        return self._total(lambda process: process.memory_info().rss) / 1e6

    def cpu_seconds(self) -> float:
        return self._total(lambda process: sum(process.cpu_times()[:2]))

    def _ended(self) -> bool:
        """Look without reaping, so that the ID stays ours until ``kill``."""
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        return os.waitid(os.P_PID, self._child.pid, flags) is not None

    def _total(self, measure: Callable[[psutil.Process], float]) -> float:
        total = 0.0
        for process in self._family():
            with contextlib.suppress(psutil.NoSuchProcess):
                total += measure(process)
        return total

    def _family(self) -> list[psutil.Process]:
        if self._child.returncode is not None:
            return []
        first = psutil.Process(self._child.pid)
        return [first, *first.children(recursive=True)]


class Steal:
    """The share of this machine's CPU time that its hypervisor gave to others."""

    def __init__(self) -> None:
        self._stolen = self._total = 0.0

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        before = psutil.cpu_times()
        yield
        after = psutil.cpu_times()
        self._stolen += after.steal - before.steal
        self._total += sum(after) - sum(before)

    @property
    def share(self) -> float:
        return self._stolen / self._total if self._total else 0.0


def become_idle(processes: Collection[Process], limit: float) -> bool:
    """Wait up to ``limit`` seconds for them to be idle, and say if they are."""
    deadline = time.monotonic() + limit
    while time.monotonic() < deadline:
        before = sum(process.cpu_seconds() for process in processes)
        time.sleep(_IDLE_SECONDS)
        used = sum(process.cpu_seconds() for process in processes) - before
        if abs(used) < _IDLE * _IDLE_SECONDS:
            return True
    return False


def script(name: str) -> Path:
    """Return a program of this Python environment."""
    path = Path(sys.executable).with_name(name)
    if not path.exists():
        raise BenchmarkError(f"{path} is missing: pip install '.[bench,demo]'")
    return path


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for _ in range(count)
        ]


def cores() -> int:
    return len(os.sched_getaffinity(0))


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

"""The process in which batches are solved, and the service's handle on it.

A solver is native code that can hold the GIL, crash or overrun. In a process of its
own it cannot stop RPC and heartbeats, and it can be killed.
It is a fresh interpreter, since neither threads nor eventlet survive a fork.
"""

import pickle
import socket
import struct
import subprocess
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from nova_diskanti import engine
from nova_diskanti.engine import plugins
from nova_diskanti.engine.online.penalties import Penalties
from nova_diskanti.exception import DiskantiError
from nova_diskanti.model import Plan, Problem

_LENGTH = struct.Struct("!Q")


class WorkerFailed(DiskantiError):
    """The worker gave no plan."""


class Job(NamedTuple):
    """``deadline`` is on the monotonic clock, which both processes share."""

    problem: Problem
    history: engine.History
    driver: str
    solver: str
    deadline: float
    penalties: Penalties | None = None
    freed_vcpus: int | None = None


class Worker:
    """A solver process that is reused until it crashes or overruns."""

    def __init__(self, cache_dir: str | None) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, cache_dir or ""]
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._solving = threading.Lock()
        #: As of the last job: see Lookahead.churning.
        self.churning = False

    @property
    def pid(self) -> int | None:
        return self._running[0].pid if self._running else None

    def start(self) -> socket.socket:
        """Start the process unless it runs, and return its socket without waiting."""
        if self._running is None or self._running[0].poll() is not None:
            self.stop()
            ours, theirs = socket.socketpair()
            with theirs:
                process = subprocess.Popen(
                    self._command,
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,
                )
            self._running = process, ours
        return self._running[1]

    def stop(self) -> int | None:
        """End the process, and return its exit status."""
        if self._running is None:
            return None
        (process, channel), self._running = self._running, None
        process.kill()
        channel.close()
        return process.wait()

    def solve(self, job: Job, grace: float) -> Plan:
        """Return the job's plan by ``grace`` after its deadline, or raise."""
        with self._solving:
            try:
                channel = self.start()
                channel.settimeout(max(job.deadline - time.monotonic(), 0.001) + grace)
                _send(channel, job)
                answer, self.churning = _receive(channel)
            except TimeoutError:
                self.stop()
                raise WorkerFailed("it overran the deadline and was killed") from None
            except (EOFError, OSError) as error:
                status = self.stop()
                raise WorkerFailed(f"it crashed (status {status}: {error})") from error
        if isinstance(answer, str):
            raise WorkerFailed(answer)
        return answer


def _send(channel: socket.socket, message: Any) -> None:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    channel.sendall(_LENGTH.pack(len(data)) + data)


def _receive(channel: socket.socket) -> Any:
    (length,) = _LENGTH.unpack(_read(channel, _LENGTH.size))
    return pickle.loads(_read(channel, length))


def _read(channel: socket.socket, length: int) -> bytearray:
    data = bytearray()
    while len(data) < length:
        if not (chunk := channel.recv(length - len(data))):
            raise EOFError("connection closed")
        data += chunk
    return data


def _answer(
    job: Job, lookahead: engine.Lookahead, catalog: engine.Catalog
) -> Plan | str:
    stop = engine.Stop(job.deadline - time.monotonic(), patience=1)
    try:
        return lookahead.solve(
            job.problem,
            job.history,
            stop,
            driver=job.driver,
            solver=job.solver,
            catalog=catalog,
            penalties=job.penalties,
            freed_vcpus=job.freed_vcpus,
        )
    except DiskantiError as error:
        return f"{type(error).__name__}: {error}"
    except Exception:
        return traceback.format_exc()


def _serve(cache_dir: str) -> None:
    """Answer jobs on standard input, a socket, until the service goes away."""
    catalog = engine.Catalog(Path(cache_dir) if cache_dir else None)
    lookahead = engine.Lookahead()
    # Loaded now, so that the first batch does not spend its deadline on imports.
    plugins.find("driver", "comb")
    plugins.find("solver", "highs")
    with socket.socket(fileno=sys.stdin.fileno()) as channel:
        channel.setblocking(True)
        try:
            while True:
                answer = _answer(_receive(channel), lookahead, catalog)
                _send(channel, (answer, lookahead.churning))
        except (EOFError, ConnectionError):
            return


if __name__ == "__main__":
    _serve(sys.argv[1])

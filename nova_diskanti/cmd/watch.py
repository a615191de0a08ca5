"""Long work at a terminal: a line of progress, and Ctrl-C to cut it short."""

import shutil
import signal
import sys
import time
from collections.abc import Callable
from concurrent import futures
from typing import TYPE_CHECKING, TypeVar

from nova_diskanti.files.text import figure

if TYPE_CHECKING:
    from nova_diskanti.engine import Progress

T = TypeVar("T")

_TICK = 0.25
_QUIET_SECONDS = 1


class Watch:
    """Runs work in a thread, as a solver in C would hold up signals and ticks.

    The first Ctrl-C calls ``cancel``, and the work still gives its result. The
    second ends the process.
    """

    def __init__(self, status: str, cancel: Callable[[], None]) -> None:
        self.status = status
        self._cancel = cancel
        self._cancelled = False
        self._drawn = 0

    def run(self, work: Callable[[], T]) -> T:
        started = time.monotonic()
        previous = signal.signal(signal.SIGINT, self._interrupt)
        try:
            with futures.ThreadPoolExecutor(1) as pool:
                future = pool.submit(work)
                while not futures.wait([future], _TICK).done:
                    elapsed = time.monotonic() - started
                    if self._cancelled:
                        self._draw("stopping; Ctrl-C again quits with no result")
                    elif elapsed >= _QUIET_SECONDS:
                        self._draw(f"{elapsed:.0f} s: {self.status}")
            return future.result()
        finally:
            signal.signal(signal.SIGINT, previous)
            if self._drawn:
                self._draw("")

    def report(self, progress: "Progress") -> None:
        cost, bound = figure(progress.cost), figure(progress.bound)
        self.status = f"cost {cost}, bound {bound}; Ctrl-C takes this plan"

    def _interrupt(self, signum: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        self._cancelled = True
        self._cancel()

    def _draw(self, line: str) -> None:
        if sys.stderr.isatty():
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:{self._drawn}}\r", end="", file=sys.stderr, flush=True)
            self._drawn = len(line)

"""Gathering concurrent calls into batches."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from nova_diskanti.exception import DiskantiError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Limits(NamedTuple):
    """A batch closes at ``size``, after gathering for ``window``, or once quiet."""

    window: float
    quiet: float
    size: int


class QueueFull(DiskantiError):
    """As many callers are present as are allowed."""


@dataclass(eq=False)
class _Call(Generic[Item, Result]):
    item: Item
    size: int
    arrived: float
    result: Result | BaseException | None = None
    done: bool = False


class Batcher(Generic[Item, Result]):
    """Runs one batch at a time, in order of arrival.

    The oldest waiting caller runs the batch for the rest. There is no thread of
    our own to start after a fork, to keep alive or to drain at shutdown.
    """

    def __init__(
        self,
        run: Callable[[list[Item]], Sequence[Result | BaseException]],
        limits: Callable[[], Limits],
    ) -> None:
        self._run = run
        self._limits = limits
        self._waiting: deque[_Call[Item, Result]] = deque()
        self._busy = False
        #: How many callers are inside admit().
        self.present = 0
        self._detached = 0
        self._last_change = self._last_finish = 0.0
        self._lock = threading.RLock()
        self._arrival = threading.Condition(self._lock)
        self._finish = threading.Condition(self._lock)

    @contextlib.contextmanager
    def admit(self, limit: float = math.inf) -> Iterator[None]:
        """Count a caller, from before it prepares its item until it has answered.

        The quiet time does not run while such a caller is outside submit(): it is
        about to submit, or to answer a client that may send more. Otherwise a burst
        would alternate between batches of one and batches of all the rest.
        """
        with self._lock:
            if self.present >= limit:
                raise QueueFull(f"{self.present} requests are waiting")
            self._add_present(+1)
        try:
            yield
        finally:
            self._add_present(-1)

    @contextlib.contextmanager
    def detached(self) -> Iterator[None]:
        """Inside admit(), let no batch wait for this caller."""
        with self._lock:
            self._detached += 1
            self._arrival.notify()
        try:
            yield
        finally:
            with self._lock:
                self._detached -= 1

    def _add_present(self, change: int) -> None:
        with self._lock:
            self.present += change
            self._last_change = time.monotonic()
            self._arrival.notify()

    def submit(self, item: Item, size: int) -> Result:
        """Inside admit(), wait for the item's batch; return its result or raise."""
        with self._lock:
            call: _Call[Item, Result] = _Call(item, size, time.monotonic())
            self._waiting.append(call)
            self._arrival.notify()
            self._finish.wait_for(
                lambda: call.done or (not self._busy and self._waiting[0] is call)
            )
            batch = [] if call.done else self._collect()
        if batch:
            self._run_batch(batch)
        if isinstance(call.result, BaseException):
            raise call.result
        assert call.result is not None
        return call.result

    def _collect(self) -> list[_Call[Item, Result]]:
        limits, waiting = self._limits(), self._waiting
        self._busy = True
        while sum(call.size for call in waiting) < limits.size:
            closes = max(waiting[0].arrived, self._last_finish) + limits.window
            if self.present - self._detached <= len(waiting):
                closes = min(closes, self._last_change + limits.quiet)
            if (left := closes - time.monotonic()) <= 0:
                break
            self._arrival.wait(left)
        batch = [waiting.popleft()]
        capacity = limits.size - batch[0].size
        while waiting and waiting[0].size <= capacity:
            capacity -= waiting[0].size
            batch.append(waiting.popleft())
        return batch

    def _run_batch(self, batch: list[_Call[Item, Result]]) -> None:
        results: Sequence[Result | BaseException]
        try:
            results = self._run([call.item for call in batch])
        except BaseException as error:
            results = [error] * len(batch)
        with self._lock:
            for call, result in zip(batch, results, strict=True):
                call.result, call.done = result, True
            self._busy, self._last_finish = False, time.monotonic()
            self._finish.notify_all()

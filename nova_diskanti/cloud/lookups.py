"""Running calls in threads, each with a time limit, so that none holds up another."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import TypeVar

from oslo_context import context as oslo_context

from nova_diskanti.cloud.api import CALLS_AT_ONCE

Key = TypeVar("Key")
Result = TypeVar("Result")


class NoAnswer(TimeoutError):
    """A call was still running at its time limit."""


def run(
    calls: Mapping[Key, Callable[[], Result]],
    wait: float | None,
    at_once: int = CALLS_AT_ONCE,
    give_up: bool = False,
) -> dict[Key, futures.Future[Result]]:
    """Run the calls, and return once each has ended or has had ``wait`` seconds.

    A call whose time is up runs on, but no longer counts towards ``at_once``. With
    ``give_up``, no other is started after that, and the result lacks those.
    """
    queue, started = deque(calls), {}
    deadlines: dict[futures.Future[Result], float] = {}
    while queue or deadlines:
        while queue and len(deadlines) < at_once:
            key = queue.popleft()
            started[key] = start(calls[key])
            limit = math.inf if wait is None else wait
            deadlines[started[key]] = time.monotonic() + limit
        left = None if wait is None else min(deadlines.values()) - time.monotonic()
        futures.wait(deadlines, left, futures.FIRST_COMPLETED)
        now = time.monotonic()
        if give_up and any(t <= now and not f.done() for f, t in deadlines.items()):
            queue.clear()
        deadlines = {f: t for f, t in deadlines.items() if t > now and not f.done()}
    return started


def results(
    calls: Mapping[Key, Callable[[], Result]], wait: float | None
) -> dict[Key, Result]:
    """Return every call's result, or raise what one of them does, or NoAnswer."""
    running = run(calls, wait, give_up=True)
    if len(running) < len(calls) or not all(f.done() for f in running.values()):
        raise NoAnswer(f"a lookup had no answer in {wait:g} s")
    return {key: future.result() for key, future in running.items()}


def one(call: Callable[[], Result], wait: float | None) -> futures.Future[Result]:
    return run({None: call}, wait)[None]


def call(read: Callable[[], Result], seconds: float) -> Result:
    """Return or raise what ``read`` does, or raise NoAnswer after ``seconds``.

    Nova's clients retry for minutes or for ever, and cannot be interrupted. One that
    overruns is left behind in a thread that does not delay the process's exit.
    """
    if not (answer := one(read, seconds)).done():
        raise NoAnswer(f"no answer in {seconds:g} s")
    return answer.result()


def start(call: Callable[[], Result]) -> futures.Future[Result]:
    """Start a thread. A pool that hanging calls had filled would stop every batch."""
    future: futures.Future[Result] = futures.Future()
    context = oslo_context.get_current()

    def work() -> None:
        if context:
            context.update_store()  # For the request's ID in the log.
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="lookup", daemon=True).start()
    return future

"""A time limit on calls that have none of their own."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

T = TypeVar("T")


class NoAnswer(TimeoutError):
    """A call was still running at its time limit."""


def call(read: Callable[[], T], seconds: float) -> T:
    """Return or raise what ``read`` does, or raise NoAnswer after ``seconds``.

    Nova's clients retry for minutes or for ever, and cannot be interrupted. One that
    overruns is left behind in a thread that does not delay the process's exit.
    """
    answer: futures.Future[T] = futures.Future()

    def run() -> None:
        try:
            answer.set_result(read())
        except Exception as error:
            answer.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if not answer.done():
        raise NoAnswer(f"no answer in {seconds:g} s")
    return answer.result()

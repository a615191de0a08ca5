"""A time limit on calls that have none of their own."""

from collections.abc import Callable
from typing import TypeVar

from nova_diskanti.cloud import lookups

T = TypeVar("T")


class NoAnswer(TimeoutError):
    """A call was still running at its time limit."""


def call(read: Callable[[], T], seconds: float) -> T:
    """Return or raise what ``read`` does, or raise NoAnswer after ``seconds``.

    Nova's clients retry for minutes or for ever, and cannot be interrupted. One that
    overruns is left behind in a thread that does not delay the process's exit.
    """
    if not (answer := lookups.one(read, seconds)).done():
        raise NoAnswer(f"no answer in {seconds:g} s")
    return answer.result()

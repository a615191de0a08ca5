"""Timing a contender that is too slow to be given every request."""

import time
from collections import deque
from collections.abc import Sequence

from benchmarks.service import processes
from benchmarks.service.client import Answer, Client, Request, Sent, in_thread


class TimeLimit:
    """The seconds that one contender has for one work, over all its timings."""

    def __init__(self, seconds: float) -> None:
        self._left = seconds
        self._slowest = 0.0

    @property
    def used_up(self) -> bool:
        return self._left <= self._slowest

    def send(self, client: Client, server: str, requests: Sequence[Request]) -> Sent:
        """Keep a request open for each core, while the slowest so far would fit.

        If all were open at once, their claims would queue in Placement behind the
        other requests' queries, and none would be answered within the limit.
        A latency counts from the start, as that of a request sent at once does.
        """
        started = time.perf_counter()
        waiting = deque(requests)
        answers: list[Answer] = []
        unanswered: list[Request] = []

        def elapsed() -> float:
            return time.perf_counter() - started

        def send_in_order() -> None:
            while (left := self._left - elapsed()) > self._slowest:
                try:
                    request = waiting.popleft()
                except IndexError:
                    return
                if answer := client.select(server, request, left):
                    self._slowest = max(self._slowest, answer.seconds)
                    answers.append(answer._replace(seconds=elapsed()))
                else:
                    unanswered.append(request)

        for call in [in_thread(send_in_order) for _ in range(processes.cores())]:
            call.result()
        seconds = elapsed()
        self._left -= seconds
        return Sent(seconds, answers, len(unanswered))

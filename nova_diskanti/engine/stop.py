"""When a search must end."""

import math
import time


class Stop:
    """A time limit, counted from now, that can also be cut short.

    ``patience`` is the number of consecutive rounds without improvement after which
    a search ends early. With None, only a proof of optimality ends it early.
    """

    def __init__(self, seconds: float = math.inf, patience: int | None = None) -> None:
        self.patience = patience
        self._deadline = time.monotonic() + seconds
        self._parent: Stop | None = None

    def within(self, seconds: float, patience: int | None) -> "Stop":
        """Return a stop for a part of the work. It ends with this one at the latest."""
        part = Stop(seconds, patience)
        part._parent = self
        return part

    def cancel(self) -> None:
        """End the search soon. Safe in a signal handler or another thread."""
        self._deadline = -math.inf

    @property
    def remaining(self) -> float:
        left = max(0.0, self._deadline - time.monotonic())
        return min(left, self._parent.remaining) if self._parent else left

    @property
    def expired(self) -> bool:
        return self.remaining == 0

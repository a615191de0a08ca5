"""When a search must end."""

import math
import time


class Stop:
    """A time limit, counted from now, that can also be cut short.

    ``patience`` lets a search give up before the limit, after that many rounds
    in a row that improved nothing. With None, only a proof ends it early.
    """

    def __init__(self, seconds: float = math.inf, patience: int | None = None) -> None:
        self.patience = patience
        self._deadline = time.monotonic() + seconds
        self._whole: Stop | None = None

    def within(self, seconds: float, patience: int | None) -> "Stop":
        """Return a stop for a part of the work. It ends with this one at the latest."""
        part = Stop(seconds, patience)
        part._whole = self
        return part

    def cancel(self) -> None:
        """End the search soon. Safe in a signal handler or another thread."""
        self._deadline = -math.inf

    @property
    def remaining(self) -> float:
        left = max(0.0, self._deadline - time.monotonic())
        return min(left, self._whole.remaining) if self._whole else left

    @property
    def expired(self) -> bool:
        return self.remaining == 0

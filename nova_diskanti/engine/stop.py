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

    def cancel(self) -> None:
        """End the search soon. Safe in a signal handler or another thread."""
        self._deadline = -math.inf

    @property
    def remaining(self) -> float:
        return max(0.0, self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return self.remaining == 0

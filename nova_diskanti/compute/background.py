"""Steps that must follow Nova's own handling of an operation.

The compute manager goes on after the driver has returned or raised, and does not call
it again. Each step here is a correction that is safe to lose in a restart.
"""

import contextvars
import threading
import time
from collections.abc import Callable

from oslo_log import log as logging

LOG = logging.getLogger(__name__)

THREAD_NAME = "diskanti-background"
_PATIENCE = 300
_PAUSES = 0.02, 2


class Background:
    def __init__(self) -> None:
        self._stopping = threading.Event()

    def retry(self, what: str, attempt: Callable[[], bool]) -> None:
        """Call ``attempt`` in a thread until it returns True, for five minutes."""
        threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._run, what, attempt),
            name=THREAD_NAME,
            daemon=True,
        ).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self, what: str, attempt: Callable[[], bool]) -> None:
        shortest, longest = _PAUSES
        start = time.monotonic()
        while (waited := time.monotonic() - start) < _PATIENCE:
            if self._stopping.wait(min(max(shortest, waited / 20), longest)):
                return
            try:
                if attempt():
                    return
            except Exception:
                LOG.exception("Cannot %s.", what)
                return
        LOG.warning("Cannot %s: Nova has not ended the operation.", what)

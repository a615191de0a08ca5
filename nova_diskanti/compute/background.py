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
_TIMEOUT_SECONDS = 300
_PAUSE_SECONDS = 0.02, 2


class Background:
    def __init__(self) -> None:
        self._stopping = threading.Event()

    def retry(self, what: str, attempt: Callable[[], bool], advice: str) -> None:
        """Call ``attempt`` in a thread until it returns True, for five minutes.

        If it raises or time runs out, log ``what`` failed, and the ``advice``.
        """
        args = self._run, what, attempt, advice
        run = contextvars.copy_context().run
        threading.Thread(target=run, args=args, name=THREAD_NAME, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self, what: str, attempt: Callable[[], bool], advice: str) -> None:
        shortest, longest = _PAUSE_SECONDS
        start = time.monotonic()
        while (waited := time.monotonic() - start) < _TIMEOUT_SECONDS:
            if self._stopping.wait(min(max(shortest, waited / 20), longest)):
                return
            try:
                if attempt():
                    return
            except Exception:
                LOG.exception("Cannot %s. %s", what, advice)
                return
        LOG.warning("Cannot %s: Nova's operation is still running. %s", what, advice)

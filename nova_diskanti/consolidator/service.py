"""The daemon: passes on a schedule, inside a maintenance window."""

import math
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

import nova.conf
from oslo_log import log as logging
from oslo_service import service

from nova_diskanti.consolidator import lock, passes
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.window import Window
from nova_diskanti.exception import DiskantiError

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: Seconds between looks at the clock. A window is exact to the minute.
_TICK = 10.0


class Consolidator(service.ServiceBase):
    """Wrong options are refused here. After that, no error ends the service."""

    def __init__(self, compute: Compute | None = None) -> None:
        options = CONF.diskanti_consolidator
        for name in options:
            options[name]  # oslo.config checks a value when it is first read.
        self._window = Window(options.window, options.timezone)
        self._compute = compute or Compute.connect()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        mode = "migrating" if CONF.diskanti_consolidator.apply else "reporting only"
        LOG.info("Consolidator started, %s.", mode)
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self, graceful: bool = True) -> None:
        """Start no more moves, and wait for those that run. A kill is safe too."""
        self._stopping.set()
        self.wait()

    def wait(self) -> None:
        if self._thread:
            self._thread.join()

    def reset(self) -> None:
        """No option can change without a restart."""

    def _run(self) -> None:
        options = CONF.diskanti_consolidator
        passed = maintained = -math.inf
        while not self._stopping.is_set():
            if time.monotonic() - passed >= options.interval and not self._halt():
                self._attempt(self._pass)
                passed = time.monotonic()
            elif time.monotonic() - maintained >= options.headroom_interval:
                if options.apply:
                    self._attempt(self._maintain)
                maintained = time.monotonic()
            self._stopping.wait(min(_TICK, options.interval, options.headroom_interval))

    def _halt(self) -> str | None:
        if self._stopping.is_set():
            return "the service was stopped"
        if not self._window.is_open(datetime.now(UTC)):
            return "the maintenance window closed"
        return None

    def _pass(self) -> None:
        goal = passes.Goal(apply=CONF.diskanti_consolidator.apply)
        record = passes.run_pass(self._compute, goal, halt=self._halt)
        level = logging.WARNING if record.failed or record.unfinished else logging.INFO
        LOG.log(level, "%s Emptied: %s", record.summary(), record.emptied or "none")
        if record.ended:
            LOG.warning("The pass ended early: %s.", record.ended)

    def _maintain(self) -> None:
        if enabled := passes.maintain(self._compute).enabled:
            LOG.info("Enabled hosts %s again, as free capacity ran short.", enabled)

    @staticmethod
    def _attempt(work: Callable[[], None]) -> None:
        try:
            work()
        except lock.Busy as error:
            LOG.info("Standing by: %s. This will be retried.", error)
        except DiskantiError as error:
            LOG.error("The pass ended early, and the next one tries again: %s", error)
        except Exception:
            LOG.exception("The pass ended early, and the next one tries again.")

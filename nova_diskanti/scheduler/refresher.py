"""Keeping the copy of the cloud up to date in the background, at a bounded load."""

import math
import threading
import time
from typing import Any

import nova.conf
from oslo_log import log as logging

from nova_diskanti.collector.cloud_copy import reading
from nova_diskanti.collector.cloud_copy.table import Table
from nova_diskanti.collector.records import Node
from nova_diskanti.scheduler.metrics import Metrics

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: A longer pause is put off until the refresh has ended, so that the copy is newer.
_PAUSE_SECONDS = 1.0
#: A failed step counts as at most this much work. It may have waited on a dead server.
_FAILED_SECONDS = 10.0
_STOP_SECONDS = 1.0


class _Stopped(BaseException):
    """The service is stopping."""


class _Pace:
    """The time that one refresh has worked, and the rest that it owes for that."""

    def __init__(self, stopping: threading.Event, longest_pause: float) -> None:
        self._stopping = stopping
        self._longest_pause = longest_pause
        self._resumed = time.monotonic()
        self.worked = 0.0
        self.owed = 0.0

    def count(self, at_most: float = math.inf) -> float:
        """End a step, and return the rest that is owed for it."""
        before, self._resumed = self._resumed, time.monotonic()
        step = min(self._resumed - before, at_most)
        rest = step * (1 / CONF.diskanti.copy_refresh_load - 1)
        self.worked += step
        self.owed += rest
        return rest

    def pause(self) -> None:
        seconds = min(self.count(), self._longest_pause)
        time.sleep(0)  # Under eventlet, this lets requests run.
        if self._stopping.wait(seconds):
            raise _Stopped
        self.owed -= seconds
        self._resumed = time.monotonic()


class Refresher:
    """``table`` is None while every batch must read the whole cloud."""

    def __init__(self, host_manager: Any, metrics: Metrics) -> None:
        self._host_manager = host_manager
        self._metrics = metrics
        self.table: Table | None = None
        self._state = ""
        self._stopping = threading.Event()
        #: Set while the cloud is, or may have become, large enough for a copy.
        self._wanted = threading.Event()
        self._thread: threading.Thread | None = None
        metrics.copy_age.set_function(self._age)
        metrics.copy_hosts.set_function(
            lambda: len(table.entries) if (table := self.table) else 0
        )

    def start(self) -> None:
        self._stopping.clear()
        self._wanted.set()
        self._thread = threading.Thread(target=self._run, name="copy", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._wanted.set()
        if self._thread:
            self._thread.join(_STOP_SECONDS)

    def note_hosts(self, count: int) -> None:
        """Learn from a batch that has read every host. A small cloud is not polled."""
        if count >= CONF.diskanti.copy_min_hosts:
            self._wanted.set()

    def refresh(self) -> float:
        """Replace the table, or log why not. Return the seconds of rest still owed."""
        # Until there is a copy, every batch costs more than a refresh does.
        pace = _Pace(self._stopping, _PAUSE_SECONDS if self.table else 0)
        try:
            self._refresh(pace)
        except Exception as error:
            pace.count(_FAILED_SECONDS)
            self._metrics.refresh_failures.inc()
            LOG.warning(
                "Cannot refresh the copy of the cloud: %s. Requests are still served, "
                "and the refresh is tried again. If this recurs, check Placement and "
                "the cell databases.",
                str(error) or type(error).__name__,
            )
            LOG.debug("The refresh failed here.", exc_info=True)
        return pace.owed

    def _run(self) -> None:
        while self._wanted.wait() and not self._stopping.is_set():
            due = time.monotonic() + CONF.diskanti.copy_refresh_interval
            try:
                owed = self.refresh()
            except _Stopped:
                return
            if self._stopping.wait(max(owed, due - time.monotonic())):
                return

    def _refresh(self, pace: _Pace) -> None:
        cells = list(self._host_manager.cells.values())
        if self._is_small(cells, pace):
            self._wanted.clear()
            self._publish(None, "The cloud is too small for a copy of it.")
            return
        if reading.shares_disk():
            self._publish(None, "No copy of the cloud is kept, as it shares DISK_GB.")
            return
        nodes: list[Node] = []
        unread = set()
        for cell in cells:
            try:
                nodes += list(reading.cell_nodes(self._host_manager, cell, pace.pause))
            except Exception as error:
                pace.count(_FAILED_SECONDS)
                unread.add(cell.uuid)
                LOG.warning(
                    "The copy of the cloud leaves out cell %s, which cannot be read: "
                    "%s. Until a refresh can, its hosts get only what fits nowhere "
                    "else. If this recurs, check its database.",
                    cell.identity,
                    str(error) or type(error).__name__,
                )
        in_cells = pace.worked
        table = reading.table(nodes, pace.pause)
        if older := self.table:
            table.compute_columns_of(older, pace.pause)
            table.take_over(older, pace.pause)
        pace.count()
        self._metrics.refresh_seconds.observe(pace.worked)
        self._metrics.refresh_failures.inc(bool(unread))
        LOG.debug(
            "Refreshed the copy of the cloud: hosts=%d placement=%.3fs cells=%.3fs",
            len(table.entries),
            pace.worked - in_cells,
            in_cells,
        )
        whole = "is whole" if not unread else "lacks a cell"
        self._publish(table, f"The copy of the cloud {whole}.")

    @staticmethod
    def _is_small(cells: list[Any], pace: _Pace) -> bool:
        """A cell that cannot be read may be large."""
        left = CONF.diskanti.copy_min_hosts
        for cell in cells:
            try:
                left -= reading.count(cell)
            except Exception:
                pace.count(_FAILED_SECONDS)
                return False
            if left <= 0:
                return False
        return True

    def _publish(self, table: Table | None, state: str) -> None:
        self.table = table
        if state != self._state:
            LOG.info("%s", state)
        self._state = state

    def _age(self) -> float:
        table = self.table
        return time.monotonic() - table.read_at if table else math.nan

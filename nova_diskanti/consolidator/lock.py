"""The lock that lets only one pass act on a cloud."""

import contextlib
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import tooz
from oslo_log import log as logging
from tooz.drivers import file

from nova_diskanti.cloud import coordination
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

_NAME = b"nova-diskanti-consolidator"
_RETRY_SECONDS = 0.25


class Busy(DiskantiError):
    """Another pass holds the lock."""


@contextlib.contextmanager
def exclusive(url: str) -> Iterator[Callable[[], bool]]:
    """Hold the lock, and yield a check of whether it has been held all along."""
    with contextlib.ExitStack() as stack:
        try:
            coordinator = coordination.coordinator(url, uuid.uuid4().hex.encode())
            coordinator.start()
            stack.callback(_log_failure, coordinator.stop, url)
            lock = coordinator.get_lock(_NAME)
            acquired = lock.acquire(blocking=False)
        except Exception as error:  # tooz passes on some of its clients' errors.
            raise DiskantiError(
                f"coordination_url is unusable: {coordination.cause(error, url)}"
            ) from None
        if not acquired:
            raise Busy("another consolidation pass is running")
        stack.callback(_log_failure, lock.release, url)
        if coordinator.requires_beating:
            ended = threading.Event()
            thread = threading.Thread(
                target=_renew, args=(coordinator, ended, url), daemon=True
            )
            thread.start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield _Ownership(lock, url).held


def _renew(coordinator: Any, ended: threading.Event, url: str) -> None:
    """Stand in for tooz's heart, which cannot be stopped while its back end is down."""
    pause, failing = 0.0, False
    while not ended.wait(pause):
        try:
            pause, failing = coordinator.heartbeat() / 3, False
        except Exception as error:
            if not failing:
                LOG.warning(
                    "The consolidation lock cannot be renewed: %s. Check the back "
                    "end of [diskanti_consolidator] coordination_url.",
                    coordination.cause(error, url),
                )
            pause, failing = _RETRY_SECONDS, True


class _Ownership:
    """Once lost, it stays lost: another pass may have acted meanwhile."""

    def __init__(self, lock: Any, url: str) -> None:
        self._lock = lock
        self._url = url
        self._inode = self._inode_now()
        self._held = True

    def held(self) -> bool:
        try:
            self._held = self._held and self._ask()
        except Exception as error:  # tooz passes on some of its clients' errors.
            LOG.warning(
                "The consolidation lock cannot be checked, so it counts as lost: %s. "
                "Check the back end of [diskanti_consolidator] coordination_url.",
                coordination.cause(error, self._url),
            )
            self._held = False
        return self._held

    def _ask(self) -> bool:
        try:
            owner = self._lock.is_still_owner()
        except tooz.NotImplemented:
            # etcd, MySQL and PostgreSQL tell only by refusing the release.
            return bool(self._lock.release() and self._lock.acquire(blocking=False))
        return bool(owner) and self._inode_now() == self._inode

    def _inode_now(self) -> int | None:
        """Return the lock file's inode: a deleted or replaced file excludes no pass."""
        if isinstance(self._lock, file.FileLock):
            return os.stat(self._lock.name).st_ino
        return None


def _log_failure(end: Callable[[], object], url: str) -> None:
    """Only log an error, so that a failed back end does not hide the pass's result."""
    try:
        end()
    except Exception as error:
        LOG.warning(
            "The consolidation lock could not be released: %s. If no later pass can "
            "take it, check the back end of [diskanti_consolidator] coordination_url.",
            coordination.cause(error, url),
        )

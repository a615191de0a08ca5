"""The lock that lets only one pass act on a cloud."""

import contextlib
import uuid
from collections.abc import Callable, Iterator

import tooz
from tooz import coordination

from nova_diskanti.exception import DiskantiError

_NAME = b"nova-diskanti-consolidator"


class Busy(DiskantiError):
    """Another pass holds the lock."""


@contextlib.contextmanager
def exclusive(url: str) -> Iterator[Callable[[], bool]]:
    """Hold the lock, and yield a check of whether it is still held."""

    def held() -> bool:
        try:
            return bool(lock.is_still_owner())
        except tooz.NotImplemented:
            return True  # Such locks do not expire.
        except tooz.ToozError:
            return False

    with contextlib.ExitStack() as stack:
        try:
            coordinator = coordination.get_coordinator(url, uuid.uuid4().hex.encode())
            coordinator.start(start_heart=True)
            stack.callback(coordinator.stop)
            lock = coordinator.get_lock(_NAME)
            acquired = lock.acquire(blocking=False)
        # stevedore raises the last two for an unknown or uninstalled back end.
        except (tooz.ToozError, OSError, RuntimeError, ImportError) as error:
            raise DiskantiError(f"coordination_url is unusable: {error}") from None
        if not acquired:
            raise Busy("another consolidation pass is running")
        stack.callback(lock.release)
        yield held

"""Running independent jobs on all cores."""

import signal
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import TypeVar

from nova_diskanti.engine.stop import Stop

T = TypeVar("T")

#: Jobs share the deadline. After it they get this long to return their results.
_GRACE_SECONDS = 0.2
#: A worker whose parent was killed ends after this long without work.
_IDLE_SECONDS = 10


def run(jobs: Sequence[Callable[[], T]], stop: Stop) -> list[T | None]:
    """Return each job's result, or None where ``stop`` came first. Jobs are pickled."""
    import loky  # slow to import, and only very large problems come here

    workers = min(len(jobs), loky.cpu_count())
    if workers < 2:
        return [None if stop.expired else job() for job in jobs]
    # Unlike the standard pool, this one neither forks nor reruns the caller's script.
    pool = loky.ProcessPoolExecutor(
        workers,
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    running = [pool.submit(job) for job in jobs]
    try:
        while futures.wait(running, 0.05).not_done:
            if stop.expired:
                time.sleep(_GRACE_SECONDS)
                break
        return [future.result() if future.done() else None for future in running]
    finally:
        pool.shutdown(kill_workers=True)

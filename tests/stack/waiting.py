"""Waiting for a cloud that does everything after it has answered."""

import time
from concurrent.futures import ThreadPoolExecutor

TIMEOUT = 180


def eventually(check, timeout=TIMEOUT, interval=0.8):
    """Call ``check`` until its assertions hold, and return what it returns."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return check()
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(interval)


def together(*calls):
    """Make the calls at once, and return their results when all have ended."""
    with ThreadPoolExecutor() as pool:
        futures = [pool.submit(call) for call in calls]
    return [future.result() for future in futures]

"""Run a command, and measure its wall time and the memory of its process tree."""

import contextlib
import subprocess
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

_SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Finished:
    status: int
    stdout: str
    stderr: str
    seconds: float
    megabytes: int

    @property
    def spent(self) -> dict[str, float]:
        return {"seconds": round(self.seconds, 2), "megabytes": self.megabytes}


def run(command: Sequence[str | Path], timeout: float) -> Finished:
    """Run to the end, or kill the whole tree after ``timeout`` seconds.

    Memory is the largest sampled sum of resident sizes. The kernel's own peak
    would miss concurrent workers, and would count this process's size at the fork.
    """
    started = time.monotonic()
    child = psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    ended, samples = threading.Event(), [0]

    def watch() -> None:
        while not ended.wait(_SAMPLE_SECONDS):
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = [child, *child.children(recursive=True)]
                samples.append(sum(member.memory_info().rss for member in tree))
                if time.monotonic() - started > timeout:
                    for member in tree:
                        member.kill()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        stdout, stderr = child.communicate()
        seconds = time.monotonic() - started
    finally:
        ended.set()
        watcher.join()
    return Finished(child.returncode, stdout, stderr, seconds, max(samples) >> 20)

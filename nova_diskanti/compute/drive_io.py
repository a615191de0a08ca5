"""File operations on a drive, with a time limit.

A system call on a drive that hangs cannot be interrupted, and under eventlet it stops
the whole service. So it runs in a native thread of its own, which the caller leaves
behind when time is up. Such a function must not log, take a lock or start a process.
"""

import _queue
import _thread
import contextlib
import contextvars
import errno
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import nova.conf

from nova_diskanti import conf

CONF = nova.conf.CONF
conf.register_opts(CONF)

#: The name of the folder on a drive that holds its disks, and in it the drive's id.
FOLDER = re.compile(r"diskanti-([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")
#: How long work for the whole host waits for one drive.
BRIEF_SECONDS = 3.0

_MAX_LINKS = 40
_POLL_SECONDS = 0.0002, 0.05
_BRIEFLY = contextvars.ContextVar("briefly", default=False)
_IS_NATIVE = contextvars.ContextVar("is_native", default=False)
_T = TypeVar("_T")


class Hanging(TimeoutError):
    """A drive did not answer in time. The operation may still take effect later."""

    def __init__(self, mount: Path) -> None:
        super().__init__(errno.ETIMEDOUT, f"drive {mount} does not answer")
        self.mount = mount


class Task(Generic[_T]):
    """A function that runs in a thread, and may never return.

    One that is not ``native`` is a green thread under eventlet, and may do anything.
    """

    def __init__(self, function: Callable[[], _T], native: bool = True) -> None:
        self.done = False
        self._started = time.monotonic()
        self._error: BaseException | None = None
        start = _start_native if native else _start
        context = contextvars.copy_context()
        context.run(_IS_NATIVE.set, native)
        start(lambda: context.run(self._run, function))

    def is_late(self, seconds: float) -> bool:
        return not self.done and time.monotonic() - self._started >= seconds

    def wait(self, seconds: float) -> bool:
        """Wait until it is done or has run that long. Say whether it is done."""
        # No lock or event works between a native thread and a green one.
        pause, longest = _POLL_SECONDS
        while not self.done and not self.is_late(seconds):
            time.sleep(pause)
            pause = min(2 * pause, longest)
        return self.done

    def result(self) -> _T:
        if self._error:
            raise self._error
        return self._value

    def _run(self, function: Callable[[], _T]) -> None:
        try:
            self._value = function()
        except BaseException as error:
            self._error = error
        self.done = True


class Serial(Generic[_T]):
    """Work of Nova's that reads all drives. It runs once at a time, in a thread."""

    def __init__(self) -> None:
        self._task: Task[None] | None = None
        self._latest: _T | None = None

    def run(self, function: Callable[[], _T]) -> _T | None:
        """Return what the function returns or, if it is late, what it last returned."""

        def run_and_keep() -> None:
            self._latest = function()

        if self._task is None or self._task.done:
            self._task = Task(run_and_keep, native=False)
        if self._task.wait(limit()):
            self._task.result()
        return self._latest


#: The latest probe of each mount point.
_probes: dict[Path, Task[Any]] = {}
#: The calls whose callers have given up, by mount point and then by what they do.
_abandoned: dict[Path, dict[object, Task[Any]]] = {}
#: The queue of each native thread that has no work. Eventlet does not patch this kind.
_idle: list[_queue.SimpleQueue[Callable[[], None]]] = []


def call(path: Path, function: Callable[..., _T], *args: Any) -> _T:
    """Return ``function(*args)``, which works on the drive that ``path`` leads to.

    Raises Hanging when time is up, and at once if the drive is known to hang.
    """
    if _IS_NATIVE.get() or (mount := mount_point(path)) is None:
        return function(*args)
    what = path, getattr(function, "__qualname__", None)
    if _would_hang(mount, what):
        raise Hanging(mount)
    task = Task(lambda: function(*args))
    if not task.wait(limit()):
        _abandoned.setdefault(mount, {})[what] = task
        raise Hanging(mount)
    return task.result()


def call_without_limit(path: Path, function: Callable[..., _T], *args: Any) -> _T:
    """As call(), for what takes long on a sound drive. Only the caller is held up."""
    if _IS_NATIVE.get() or mount_point(path) is None:
        return function(*args)
    task = Task(lambda: function(*args))
    task.wait(math.inf)
    return task.result()


def exists(path: Path) -> bool:
    """As ``os.path.exists``. Raises Hanging, as the file may well be there."""
    return call(path, os.path.exists, path)


def is_present(path: Path) -> bool:
    """Say whether a file is seen to exist. Never replace a file on the word of this."""
    try:
        return exists(path)
    except Hanging:
        return False


@contextlib.contextmanager
def briefly() -> Iterator[None]:
    """Wait only a few seconds for a drive within the block, which serves them all."""
    token = _BRIEFLY.set(True)
    try:
        yield
    finally:
        _BRIEFLY.reset(token)


def is_slow(mount: Path) -> bool:
    """Say whether a drive has kept its probe waiting more than briefly."""
    latest = _probes.get(mount)
    with briefly():
        return latest is not None and latest.is_late(limit())


def limit() -> float:
    """Return the seconds for which the caller may wait for a drive."""
    timeout = CONF.diskanti.drive_timeout
    return min(timeout, BRIEF_SECONDS) if _BRIEFLY.get() else timeout


def probe(mount: Path, function: Callable[[], _T]) -> Task[_T]:
    """Start a drive's probe, or return the one that has not ended."""
    if mount not in _probes or _probes[mount].done:
        _probes[mount] = Task(function)
    return _probes[mount]


def forget(mount: Path) -> None:
    """Stop waiting for what was mounted there before."""
    _probes.pop(mount, None)
    _abandoned.pop(mount, None)


def resolve(path: Path) -> Path:
    """As ``os.path.realpath``, but stop at a drive's folder and so read no drive."""
    for _ in range(_MAX_LINKS):
        if any(map(FOLDER.fullmatch, path.parts)):
            break
        steps = (*reversed(path.parents), path)
        if (link := next(filter(os.path.islink, steps), None)) is None:
            break
        with contextlib.suppress(FileNotFoundError):
            target = link.parent / link.readlink() / path.relative_to(link)
            path = Path(os.path.normpath(target))
    return path


def mount_point(path: Path) -> Path | None:
    """Return where the drive that a path leads to is, or last was, mounted."""
    end = resolve(path)
    folders = (one for one in (end, *end.parents) if FOLDER.fullmatch(one.name))
    return next((folder.parent for folder in folders), None)


def name(drive: Path) -> str:
    """Return what a message calls a drive, given its link in the registry."""
    return str(mount_point(drive) or drive.name)


def _would_hang(mount: Path, what: object) -> bool:
    """One slow call, such as the deletion of a large file, holds up no other."""
    abandoned = _abandoned.get(mount, {})
    for key, task in list(abandoned.items()):
        if task.done:
            abandoned.pop(key, None)
    if what in abandoned:
        return True
    seconds = limit() if abandoned else CONF.diskanti.drive_timeout
    return (latest := _probes.get(mount)) is not None and latest.is_late(seconds)


def _start(function: Callable[[], None]) -> None:
    threading.Thread(target=function, daemon=True).start()


def _start_native(function: Callable[[], None]) -> None:
    """Not in eventlet's pool, where drives that hang would starve libvirt's calls."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = _queue.SimpleQueue()
        patcher = sys.modules.get("eventlet.patcher")
        module = patcher.original("_thread") if patcher else _thread
        module.start_new_thread(_serve, (inbox,))
    inbox.put(function)


def _serve(inbox: _queue.SimpleQueue[Callable[[], None]]) -> None:
    """Never end: eventlet leaks a file descriptor for each thread that opens a file."""
    while True:
        inbox.get()()
        _idle.append(inbox)

"""Faults that strike a cloud of ``compute_hosts`` at a chosen step of an operation.

A step is any call, of ours or of Nova's, that makes, renames or removes a disk's file,
its link or the server's folder, and the start of the guest;
the request itself is the first. They are found by running
the operation, so a step that is added later is tested without being listed.
"""

import contextlib
import errno
import os
import re
import shutil
import threading
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from nova.tests.fixtures import libvirt as fakelibvirt

from nova_diskanti.compute import layout

from . import compute_hosts, compute_tools
from .activity import Killed
from .claims import held

SOURCE_GONE, TARGET_GONE, FULL, KILL = FAULTS = (
    "source drive gone",
    "target drive gone",
    "target full",
    "killed",
)

_UUID = r"[0-9a-f-]{36}"
_DISK = r"disk(\.local|\.swap|\.eph\d+|\.rescue)?"
_FILE = rf"{_UUID}\.{_DISK}\.[0-9a-f]{{12}}"
_WATCHED = rf"{_DISK}|{_FILE}|{_UUID}(_\w+(\.\w+)?)?|diskanti\.incoming\.[0-9a-f]+"
_DRAFT = rf"({_FILE}|{_DISK})\.(tmp|converted)"


class Step(NamedTuple):
    host: str | None
    verb: str
    name: str

    def can_meet(self, fault):
        if fault == FULL:
            return self.verb == "write"
        return fault != KILL or self.host is not None


class Injector:
    """Counts an operation's steps. ``fault`` strikes just before step ``at``."""

    def __init__(self, cloud, source, target, fault=None, at=None):
        self.cloud, self.source, self.target = cloud, source, target
        self.fault, self.at = fault, at
        self.steps = []
        self.server = None
        self.struck = False
        self.dead = None
        #: The disks that had a whole copy on a working drive when it struck.
        self.whole = set()
        #: Whether it struck only after the last look at the other copy of a move.
        self.after_check = False
        self._undo = contextlib.ExitStack()
        self._lock = threading.RLock()
        self._patches = contextlib.ExitStack()

    def __enter__(self):
        def watch(owner, name, verb, index):
            real = getattr(owner, name)

            def call(*args, **kwargs):
                if "dir_fd" not in kwargs and os.path.lexists(args[0]):
                    self._before(verb, Path(args[index]))
                return real(*args, **kwargs)

            self._patches.enter_context(mock.patch.object(owner, name, call))

        watch(os, "rename", "rename to", 1)
        watch(os, "replace", "replace", 1)
        watch(os, "unlink", "remove", 0)
        watch(shutil, "rmtree", "remove", 0)
        start, look = fakelibvirt.Domain.createWithFlags, layout.files

        def check(*args):
            self.after_check = not self.struck
            return look(*args)

        def launch(domain, flags):
            self._before("start the guest", None)
            start(domain, flags)

        for owner, name, value in (
            (fakelibvirt.Domain, "createWithFlags", launch),
            (layout, "files", check),
            (
                self.cloud.tools,
                "before_write",
                lambda path: self._before("write", path),
            ),
        ):
            self._patches.enter_context(mock.patch.object(owner, name, value))
        return self

    def __exit__(self, *exc_info):
        """End the fault: the drive is back, has room, or the service starts again."""
        if self.dead:
            self.dead.service.stop()
        self._patches.close()
        self._undo.close()
        if self.dead:
            self.dead.start()

    def copies(self):
        """The server's disks that have a whole copy on any working drive or folder."""
        root, found = self.cloud.root, set()
        uuid = self.server["id"]
        for path in (
            *root.glob(f"*/mnt/*/*/{uuid}*"),
            *root.glob(f"*/instances/{uuid}*/disk*"),
        ):
            with contextlib.suppress(OSError):
                owner, _, disk = compute_tools.read_data(path).partition(b" ")
                if owner == uuid.encode():
                    found.add(disk.decode())
        return found

    def before_request(self):
        self._step(None, "the request", None)

    def _before(self, verb, path):
        host = compute_hosts.current()
        # Some file systems have no unnamed temporary files.
        if host is None or (path and path.name.startswith("tmp")):
            return
        with self._lock:
            if host is self.dead:
                raise Killed
            if path is None or _is_step(verb, path):
                self._step(host, verb, path)
            full = self.struck and self.fault == FULL and verb == "write"
            if full and path.resolve().is_relative_to(self.target.root):
                _write_a_part(path)
                raise OSError(errno.ENOSPC, "No space left on device")

    def _step(self, host, verb, path):
        if len(self.steps) == self.at:
            self._strike(host, verb, path)
        name = re.sub(rf"{_UUID}|[0-9a-f]{{8,}}", "*", path.name) if path else ""
        self.steps.append(Step(host and host.name, verb, name))

    def _strike(self, host, verb, path):
        if self.fault in (SOURCE_GONE, TARGET_GONE):
            where = self.source if self.fault == SOURCE_GONE else self.target
            mounts = self._mounts(where)
            self._undo.enter_context(where.unmounted(mounts[self.at % len(mounts)]))
        self.whole = self.copies() if self.server else set()
        self.struck = True
        if self.fault == TARGET_GONE and verb == "replace":
            # A conversion replaces a file by its link as soon as the copy is synced.
            self.after_check |= path.is_file() and not path.is_symlink()
        if self.fault == KILL:
            if verb == "write":
                _write_a_part(path)
            self.dead = host
            raise Killed

    def _mounts(self, host):
        """The drives that the server uses there, or else has claimed, or else all."""
        if self.server is None:
            return host.mounts
        used = sorted({file.parents[1] for file in host.files(self.server)})
        claim = held(self.cloud, self.server["id"])
        claimed = [
            mount
            for mount in host.mounts
            for folder in mount.glob("diskanti-*")
            if host.provider(folder / "any") in claim
        ]
        first, second = (
            (used, claimed) if self.fault == SOURCE_GONE else (claimed, used)
        )
        return first or second or host.mounts


def _is_step(verb, path):
    names = _WATCHED + f"|{_DRAFT}" * (verb == "write")
    return "trash" not in path.parts and re.fullmatch(names, path.name)


def _write_a_part(path):
    if not path.exists() and path.resolve().parent.is_dir():
        path.write_bytes(b"the first part")

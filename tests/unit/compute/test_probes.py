"""Drives that are dead, full or hanging under a mounted file system."""

import errno
import os
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path

import pytest

from nova_diskanti.cloud.drives import Reason
from nova_diskanti.compute import drive_io, layout, probe
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.trash import Trash

from .bay import by_mount

SERVER = str(uuid.UUID(int=7))


class Syncs:
    """Stands in for the device under one mount point, and for the clock."""

    def __init__(self, mount):
        self.mount, self.error, self.held, self.skipped = mount, None, 0, 0
        self._answering = threading.Event()
        self._answering.set()

    def fsync(self, handle):
        if Path(os.readlink(f"/proc/self/fd/{handle}")).is_relative_to(self.mount):
            self.held += not self._answering.is_set()
            self._answering.wait()
            if self.error:
                raise OSError(self.error, os.strerror(self.error))

    def hang(self):
        self._answering.clear()

    def answer(self):
        self._answering.set()
        if task := drive_io._probes.get(self.mount):
            task.wait(float("inf"))

    def sleep(self, seconds):
        """Time passes only for those who wait for a sync that is held."""
        time.sleep(seconds)
        others = (t for m, t in list(drive_io._probes.items()) if m != self.mount)
        if self.held and not self._answering.is_set() and all(t.done for t in others):
            self.skipped += 2 * (seconds >= 0.05)

    def monotonic(self):
        return self.skipped


@pytest.fixture
def a(bay, monkeypatch):
    bay.mount("b")
    syncs = Syncs(bay.mount("a"))
    monkeypatch.setattr(os, "fsync", syncs.fsync)
    monkeypatch.setattr(drive_io, "time", syncs)
    yield syncs
    syncs.answer()


def reasons(drives):
    return {name: drive.reason for name, drive in by_mount(drives).items()}


def test_a_drive_that_fails_only_a_sync_is_closed_and_the_host_still_starts(bay, a):
    drive = by_mount(bay.start())["a"]
    a.error = errno.EIO
    drives = bay.start()
    assert reasons(drives) == {"a": Reason.FAILED, "b": None}
    assert probe.has_failed(drive.path)
    with pytest.raises(DriveError, match=f"Drive {a.mount} .*Input/output error"):
        drives.require(drive.id)
    a.error = None
    assert drives.require(drive.id).reason is None
    assert not os.listdir(drive.path)


def test_a_full_drive_that_dies_is_seen_to_have_failed(bay, a, monkeypatch):
    def no_space(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    drives = bay.start()
    monkeypatch.setattr(tempfile, "TemporaryFile", no_space)
    assert reasons(drives)["a"] is Reason.FULL
    a.error = errno.EIO
    assert reasons(drives)["a"] is Reason.FAILED


def test_a_drive_that_is_slow_once_stays_open(bay, a):
    drives = bay.start()
    a.hang()
    assert reasons(drives) == {"a": None, "b": None}
    a.skipped += 20
    assert reasons(drives) == {"a": None, "b": None}
    a.answer()
    a.skipped += 60
    assert reasons(drives) == {"a": None, "b": None}


def test_a_drive_that_hangs_is_probed_once_and_waited_for_once(bay, a):
    drives = bay.start()
    found = by_mount(drives)
    a.hang()
    drives.refresh()
    a.skipped = waited = 60
    for _ in range(3):
        assert reasons(drives) == {"a": Reason.HANGING, "b": None}
        assert drives.require(found["b"].id).reason is None
        with pytest.raises(DriveError, match="does not answer"):
            drives.require(found["a"].id)
        with pytest.raises(drive_io.Hanging):
            probe.has_failed(found["a"].path)
    assert (a.held, a.skipped) == (1, waited)

    a.answer()
    assert Reason.HANGING in {drive.reason for drive in drives.latest()}
    assert reasons(drives) == {"a": None, "b": None}


def test_a_host_starts_beside_a_drive_that_hangs(bay, a):
    bay.start()
    a.hang()
    assert reasons(bay.start()) == {"a": Reason.HANGING, "b": None}
    assert a.skipped < 10


def test_a_new_drive_in_the_place_of_one_that_hangs_is_used(bay, a):
    drives = bay.start()
    a.hang()
    drives.refresh()
    a.skipped = 60
    bay.unmount("a")
    a.mount = bay.root / "away-a"
    (bay.root / "mnt/a/device").write_text("new")
    assert reasons(drives) == {"a": None, "b": None}


def test_deletes_and_the_layout_go_on_beside_a_drive_that_hangs(bay, a):
    drives = bay.start()
    found, home, trash = by_mount(drives), Folder(bay.root, SERVER), Trash(bay.root)
    files = {
        disk: home.new_file(disk, found[name].id)
        for disk, name in (("disk", "b"), ("disk.eph0", "a"))
    }
    for disk, file in files.items():
        file.write_text("data")
        home.link(disk, file)
    a.hang()
    drives.refresh()
    a.skipped = 60

    reply = layout.read(bay.root, drives.refresh())
    assert reply.drives == [found["b"].id]
    assert reply.details[found["a"].id].reason == "hanging"
    assert [disk.present for disk in map(reply.disks[SERVER].get, files)] == [1, 0]

    with trash.deleting_unused(SERVER):
        for disk in files:
            (home.path / disk).unlink()
    assert [file.exists() for file in files.values()] == [False, True]
    a.answer()
    trash.empty()
    assert not files["disk.eph0"].exists()


def test_one_slow_call_is_not_repeated_and_holds_up_no_other(bay, a):
    drive = by_mount(bay.start())["a"]
    a.hang()
    for _ in range(2):
        with drive_io.briefly(), pytest.raises(drive_io.Hanging):
            probe.has_failed(drive.path)
    assert a.held == 1
    assert drive_io.exists(drive.path)


def test_only_files_with_an_allocation_count_as_disks(bay):
    bay.mount("a")
    drives = bay.start()
    drive = by_mount(drives)["a"]

    def make(suffix, end=""):
        home = Folder(bay.root, SERVER, suffix or "")
        file = home.new_file("disk", drive.id)
        if suffix is not None:
            home.link("disk", file)
        made = Path(f"{file}{end}")
        made.write_bytes(os.urandom(2**16))
        return made.stat().st_blocks * 512

    allocated = make("") + make("_resize", ".converted")
    make("_kept.01"), make(None)
    (drive.path / "notes").write_bytes(os.urandom(2**16))
    assert by_mount(drives)["a"].space.disks == allocated


UNDER_EVENTLET = """
import eventlet
eventlet.monkey_patch()
import os, posix, sys, time
from pathlib import Path
from nova_diskanti.compute import drive_io, probe

home, (waiting, release) = Path(sys.argv[1]), os.pipe()
# Such a read stops its whole native thread, as one of a drive that hangs does.
task = drive_io.probe(home.parent, lambda: posix.read(waiting, 1))
other = eventlet.spawn(lambda: "ran")
assert not task.wait(0.05) and other.dead
posix.write(release, b"x")
assert task.wait(60) and task.result() == b"x"

handles = len(os.listdir("/proc/self/fd"))
assert not any(probe.has_failed(home) for _ in range(50))
assert len(os.listdir("/proc/self/fd")) < handles + 25, "each thread leaves a handle"
"""


def test_a_call_that_hangs_stops_no_green_thread(tmp_path):
    home = tmp_path / f"diskanti-{SERVER}"
    home.mkdir()
    command = [sys.executable, "-c", UNDER_EVENTLET, home]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr

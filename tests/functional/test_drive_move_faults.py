"""A move between drives, with each fault just before each step that changes anything.

The guest writes at every step at which it runs. ``DISK_FAULT_STRIDE=N`` runs one cell
in N / 10; `make test-matrices` runs them all.
"""

import contextlib
import os
import subprocess
import zlib
from itertools import product
from unittest import mock

import oslo_messaging as messaging
import pytest
from keystoneauth1 import exceptions as keystone
from nova import objects
from nova.scheduler.client.report import SchedulerReportClient
from nova.tests.fixtures import libvirt as fakelibvirt
from nova.tests.fixtures.libvirt import Connection, Domain

from nova_diskanti.cloud import host_calls
from nova_diskanti.cloud.drive_moves import State
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.move_record import Record
from nova_diskanti.compute.mover import Mover
from nova_diskanti.compute.trash import Trash
from nova_diskanti.demo.cloud import wait_for

from . import block_jobs, compute_hosts, drive_move_cloud
from .activity import Killed
from .audit_steps import audit

pytestmark = pytest.mark.slow

#: These cells are quicker than those of test_disk_faults.py.
STRIDE = max(1, int(os.environ.get("DISK_FAULT_STRIDE", 100)) // 10)

KILL, POWER_CUT = "nova-compute killed", "power cut"
QEMU, LIBVIRTD = "QEMU killed", "libvirtd away"
SOURCE, TARGET = "old drive gone", "new drive gone"
FAILS, UNANSWERED = "the step fails", "the step's answer is lost"
STOPPED_FAULTS = KILL, SOURCE, TARGET, FAILS, UNANSWERED
LIVE_FAULTS = *STOPPED_FAULTS, POWER_CUT, QEMU, LIBVIRTD

_LIBVIRT = block_jobs.error("End of file while reading data")
_FILE = OSError(28, "No space left on device")
#: The calls that change anything, and the error with which each fails.
_STEPS = (
    (objects.Instance, "save", messaging.MessagingTimeout("no reply")),
    (SchedulerReportClient, "post", keystone.ConnectFailure()),
    (Record, "save", _FILE),
    (Folder, "link", _FILE),
    (Trash, "mark", None),
    (Trash, "empty", None),
    (subprocess, "Popen", _FILE),
    (Domain, "blockCopy", _LIBVIRT),
    (Domain, "suspend", _LIBVIRT),
    (Domain, "blockJobAbort", _LIBVIRT),
    (Domain, "resume", _LIBVIRT),
    (Connection, "defineXML", _LIBVIRT),
)


class Injector(contextlib.ExitStack):
    """Counts a move's steps. ``fault`` strikes at step ``at``, and lasts until exit."""

    def __init__(self, guest, moves, fault=None, at=None):
        super().__init__()
        self.guest, self.fault, self.at = guest, fault, at
        ((self.source, self.target),) = moves.items()
        self.steps, self.dead, self.lost = [], False, []
        self._refusals = 0

    def __enter__(self):
        for owner, name, error in _STEPS:
            self._wrap(owner, name, self._step, f"{owner.__name__}.{name}", error)
        self._wrap(Connection, "lookupByUUIDString", self._ask_libvirt)
        self._wrap(Domain, "XMLDesc", self._ask_libvirt)
        self._wrap(Mover, "_run", self._until_killed)
        return self

    def _wrap(self, owner, name, hook, *given):
        real = getattr(owner, name)

        def call(*args, **kwargs):
            if compute_hosts.current() is not self.guest.host:
                return real(*args, **kwargs)
            return hook(lambda: real(*args, **kwargs), *given)

        self.enter_context(mock.patch.object(owner, name, call))

    def _until_killed(self, run):
        with contextlib.suppress(Killed):
            run()

    def _ask_libvirt(self, call):
        if self.dead:
            raise Killed
        if self._refusals:
            self._refusals -= 1
            raise _LIBVIRT
        return call()

    def _step(self, call, name, error):
        if self.dead:
            raise Killed
        refusals, self._refusals = self._refusals, 0
        self.guest.write()
        self._refusals = refusals
        self.steps.append((name, error))
        if len(self.steps) - 1 == self.at:
            self._strike(call, error)
        return self._ask_libvirt(call) if error is _LIBVIRT else call()

    def _strike(self, call, error):
        if self.fault in (QEMU, POWER_CUT):
            self.guest.domain.destroy()
        if self.fault in (KILL, POWER_CUT):
            self.dead = True
            raise Killed
        if self.fault == LIBVIRTD:
            self._refusals = 3
        elif self.fault in (SOURCE, TARGET):
            self.lost = [self.source if self.fault == SOURCE else self.target]
            self._mount = self.guest.host.unmounted(self.guest.mount(self.lost[0]))
            self._mount.__enter__()
        elif self.fault in (FAILS, UNANSWERED):
            if self.fault == UNANSWERED:
                call()
            raise error

    def __exit__(self, *exc_info):
        if self.dead:
            self.guest.host.service.stop()
        super().__exit__(*exc_info)
        if self.lost:
            self._mount.__exit__(None, None, None)
        if self.dead:
            self.guest.host.start()


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    with drive_move_cloud.Cloud(tmp_path_factory.mktemp("hosts")) as cloud:
        yield drive_move_cloud.Guest(cloud)
        cloud.assert_sound()
        assert not audit().findings


@pytest.mark.parametrize(
    ("state", "fault"),
    [*product(["live"], LIVE_FAULTS), *product(["stopped"], STOPPED_FAULTS)],
)
def test_no_fault_loses_a_write_a_disk_or_a_claim(guest, state, fault, record_property):
    if (live := state == "live") != guest.domain.isActive():
        guest.act("os-start" if live else "os-stop")
    steps = run(guest, live)
    cells = [
        at
        for at, (name, error) in enumerate(steps)
        if error or fault not in (FAILS, UNANSWERED)
        if (name, fault) != ("subprocess.Popen", UNANSWERED)
    ]
    chosen = cells[zlib.crc32(fault.encode()) % min(STRIDE, len(cells)) :: STRIDE]
    record_property("cells", len(chosen))
    for at in chosen:
        try:
            run(guest, live, fault, at)
        except Exception as error:
            error.add_note(f"The fault was at step {at}, {steps[at][0]}")
            raise


def run(guest, live, fault=None, at=None):
    """Run one cell, and return the steps that the move took."""
    # As after a start, so that every move has the step that corrects the definition.
    for device, drive in block_jobs.running(guest.domain).items():
        drive.named = block_jobs.saved(guest.domain)[device]["source"]
    moves = {guest.drives()["disk"]: guest.free_drives()[0]}
    with Injector(guest, moves, fault, at) as injector:
        with contextlib.suppress(host_calls.Refused, host_calls.NoAnswer):
            guest.begin(moves)
        wait_for(guest.cloud.activity.is_idle, "the move to stop")
        assert at is None or len(injector.steps) > at
        guest.write()
        # What a guest would start from, before the host has put anything right.
        guest.assert_current(but_on=injector.lost)
    wait_for(guest.cloud.activity.is_idle, "the restart")
    guest.host.sweep()
    wait_for(guest.cloud.activity.is_idle, "the move to end")

    status = guest.call("status")
    if fault == TARGET and "are kept in" in status.reason:
        kept = guest.host.files(guest.server)
        for file in kept - {file.resolve() for file in guest.links().values()}:
            file.unlink()
    if injector.lost and "Only some" in status.reason:
        guest.move(moves)
    guest.assert_whole()
    assert status.state is not State.RUNNING
    if fault is None:
        assert status.state is State.DONE
    if live and fault not in (QEMU, POWER_CUT):
        assert guest.domain._state == fakelibvirt.VIR_DOMAIN_RUNNING
    elif live:
        assert guest.act("reboot", {"type": "HARD"})["status"] == "ACTIVE"
        guest.assert_whole()
    return injector.steps

"""Drives that fill up, die or hang while they stay mounted."""

import contextlib
from functools import partial

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.drives import Reason
from tests.stack import shapes
from tests.stack.waiting import eventually, together

OFTEN = {"DEFAULT": {"update_resources_interval": 2}, "diskanti": {"drive_timeout": 8}}


@pytest.fixture(scope="module")
def guest(lab):
    with lab.boot(lab.rsync_host, shapes.LIGHT) as guest:
        yield guest


def wait_for(lab, provider, reason):
    def reported():
        assert drives.reason(lab.placement.traits(provider)) is reason

    eventually(reported, timeout=60)


def drive_of(guest, disk):
    (provider,) = (name for name, disks in guest.layout().items() if disk in disks)
    return provider, guest.host.drives()[provider]


def test_no_guest_is_stopped_for_a_drive_that_has_just_filled(lab, guest):
    source, target = guest.host, lab.ssh_host
    qemu = source.qemu(guest.id)
    with contextlib.ExitStack() as undo:
        for drive in target.drives().values():
            undo.enter_context(drive.filled())
        guest.begin("migrate", {"host": target.name})
        guest.wait_for_migration("error")
        guest.settle()
        files = [f for f in target.files_on_drives() if "/diskanti-" in f]
        assert (source.qemu(guest.id), files) == (qemu, [])
    guest.wait()
    guest.check(booted=False)


def test_a_full_or_dead_drive_closes_with_its_reason_and_reopens(lab, guest):
    host = guest.host
    together(*(partial(h.configure, h.options | OFTEN) for h in lab.hosts.values()))
    provider, drive = drive_of(guest, "disk.eph0")
    assert drives.mount_point(lab.placement.traits(provider)) == drive.mount_point

    def total():
        found = lab.placement.get(f"{lab.placement.url(provider)}/inventories")
        return found["inventories"][drives.RESOURCE_CLASS]["total"]

    def offers(gb):
        assert total() == gb

    whole = total()
    with drive.filled(leave_gb=2.5):
        eventually(lambda: offers(2), timeout=60)
    with drive.filled():
        wait_for(lab, provider, Reason.FULL)
        guest.do("reboot", {"type": "HARD"})
    guest.check(booted=True)
    wait_for(lab, provider, None)
    offers(whole)

    provider = min(host.drives().keys() - guest.layout().keys())
    with host.drives()[provider].dead():
        wait_for(lab, provider, Reason.FAILED)
    wait_for(lab, provider, None)


def test_a_host_starts_and_builds_beside_a_drive_that_hangs(lab, guest):
    host = guest.host
    provider, drive = drive_of(guest, "disk.eph0")
    # A process cannot end while it is writing to a frozen file system.
    host.service.stop()
    with drive.frozen():
        host.configure(host.options | OFTEN)
        wait_for(lab, provider, Reason.HANGING)
        with lab.create(host, shapes.LIGHT) as other:
            other.wait()
            assert provider not in other.layout()
        threads = host.node.path(f"/proc/{host.service.pid}/task").iterdir()
        waiting = [t for t in threads if "rwsem" in (t / "wchan").read_text()]
        assert len(waiting) == 1
    wait_for(lab, provider, None)
    guest.check(booted=False)

"""Drives that come, go and fail under a running service."""

import contextlib

import pytest

from nova_diskanti.cloud import drives
from tests.stack import shapes
from tests.stack.waiting import eventually

UNAVAILABLE = drives.UNAVAILABLE_TRAIT


@pytest.fixture(scope="module")
def host(lab):
    lab.rsync_host.watch_closely()
    return lab.rsync_host


@pytest.fixture
def guest(lab, host):
    with lab.boot(host) as guest:
        yield guest


def provider_of(guest, disk):
    return next(name for name, disks in guest.layout().items() if disk in disks)


@contextlib.contextmanager
def unavailable(lab, provider, fail, mend):
    """Fail a drive, and wait for Placement to hear of that and of its return."""

    def reported(expected):
        assert (UNAVAILABLE in lab.placement.traits(provider)) == expected

    reported(False)
    fail()
    try:
        eventually(lambda: reported(True))
        yield
    finally:
        mend()
    eventually(lambda: reported(False))


@contextlib.contextmanager
def draining(lab, *providers):
    with contextlib.ExitStack() as undo:
        for name in providers:
            lab.placement.set_trait(name, drives.DRAINING_TRAIT)
            undo.callback(lab.placement.set_trait, name, drives.DRAINING_TRAIT, False)
        yield


def test_a_missing_drive_takes_no_disk_and_loses_none(lab, host, guest):
    provider = provider_of(guest, "disk.eph1")
    drive = host.drives()[provider]

    with unavailable(lab, provider, drive.unmount, drive.mount):
        # This must not give the guest a new, empty disk.
        guest.begin("reboot", {"type": "HARD"})
        with lab.boot(host) as other:
            assert provider not in other.layout()
        guest.settle()
        assert host.list(drive.mount_point) == []

    guest.hard_reboot()


def test_a_read_only_drive_takes_no_disk_and_loses_none(lab, host, guest):
    provider = provider_of(guest, "disk")
    drive = host.drives()[provider]
    # A file system cannot be made read-only under an open file.
    guest.do("os-stop", status="SHUTOFF")

    with (
        unavailable(
            lab,
            provider,
            lambda: drive.remount(read_only=True),
            lambda: drive.remount(read_only=False),
        ),
        lab.boot(host) as other,
    ):
        assert provider not in other.layout()

    guest.do("os-start")
    guest.check(booted=True)


def test_a_drive_is_added_used_drained_and_removed(lab, host):
    def reported():
        (provider,) = set(host.drives()) - set(old) or [None]
        url = lab.placement.url(provider)
        inventories = lab.placement.get(f"{url}/inventories")["inventories"]
        assert inventories
        return provider, inventories[drives.RESOURCE_CLASS]

    def forgotten():
        assert provider not in lab.placement.providers()

    old = list(host.drives())
    drive = host.node.add_drive("new", size_gb=5)
    try:
        provider, inventory = eventually(reported)
        # The file system takes a part.
        assert inventory["total"] == 4

        with contextlib.ExitStack() as undo:
            with draining(lab, *old[2:]):
                guest = undo.enter_context(lab.boot(host))
            assert set(guest.layout()) == {provider, *old[:2]}

            with draining(lab, provider):
                guest.check(booted=False)
                guest.cold_move(host, shapes.SPREAD)
            assert provider not in guest.layout()
    finally:
        drive.remove()
    eventually(forgotten)

"""Each check fails on the harm that it is there to catch."""

import pytest

from tests.stack.host import INSTANCES


@pytest.fixture(scope="module")
def guest(lab):
    with lab.boot() as guest:
        yield guest


def test_a_stale_disk_is_caught(guest):
    stale = guest.stamps["disk.eph0"]
    guest.check_data(booted=False)
    guest.stamps["disk.eph0"] = stale
    with pytest.raises(AssertionError, match="eph0"):
        guest.check_data(booted=False)


def test_a_claim_on_another_drive_is_caught(lab, guest):
    (unused,) = set(guest.host.drives()) - set(guest.layout())
    used = next(iter(guest.layout()))
    providers = lab.placement.providers()

    def move_claim(source, target):
        body = lab.placement.get(f"/allocations/{guest.id}")
        claims = body["allocations"]
        claims[providers[target]] = claims.pop(providers[source])
        lab.placement.call("PUT", f"/allocations/{guest.id}", body)

    move_claim(used, unused)
    with pytest.raises(AssertionError, match=unused):
        guest.check_drives()
    move_claim(unused, used)
    guest.check_drives()


@pytest.mark.parametrize("place", ["drive", "folder"])
def test_a_file_left_on_another_host_is_caught(lab, guest, place):
    host = lab.other(guest.host)
    drive = next(iter(host.drives().values()))
    folder = drive.mount_point if place == "drive" else INSTANCES
    stray = host.node.path(folder) / f"{guest.id}_resize"
    stray.touch()
    try:
        with pytest.raises(AssertionError, match=host.name):
            guest.check_nothing_left(timeout=0)
    finally:
        stray.unlink()

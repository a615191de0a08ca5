"""Cold migrations that break in the middle of a copy."""

import contextlib

import pytest

from tests.stack.waiting import eventually, together


@pytest.fixture(scope="module", autouse=True)
def sweep_often(lab):
    """What a source cannot take back, the destination's periodic task removes."""
    lab.rsync_host.watch_closely()


@contextlib.contextmanager
def copying(guest):
    """Hold a cold migration while a disk is on its way. Give the copiers' PIDs."""
    source, target = guest.host, guest.lab.other(guest.host)

    def under_way():
        # What is sent while the guest still runs only tries the drives.
        assert not source.qemu(guest.id)
        assert target.files_on_drives(guest.id)
        copiers = source.processes(guest.id, "rsync", "scp", "ssh")
        assert copiers
        return copiers

    with source.slow_link_to(target):
        guest.begin("migrate", {"host": target.name})
        yield eventually(under_way, timeout=60)


def test_a_broken_copy_keeps_the_source_and_the_destination_still_boots(lab):
    with lab.boot(lab.rsync_host) as guest:
        with copying(guest) as copiers:
            guest.host.node.run("kill", "-KILL", *copiers, check=False)
        guest.wait_for_migration("error")
        guest.settle()
        assert guest.host is lab.rsync_host

        def boot_at_destination():
            with lab.boot(lab.ssh_host):
                pass

        together(guest.hard_reboot, boot_at_destination)


def test_a_destination_drive_lost_in_mid_move_keeps_the_source(lab):
    with lab.boot(lab.ssh_host) as guest:
        with contextlib.ExitStack() as undo:
            with copying(guest):
                claimed = lab.placement.claims(guest.id)
                drives = lab.rsync_host.drives()
                lost = [drives[name] for name in drives if name in claimed]
                for drive in lost:
                    drive.unmount()
                    undo.callback(drive.mount)
            guest.wait_for_migration("error")
            guest.settle()
            assert [lab.rsync_host.list(d.mount_point) for d in lost] == [[], [], []]
        assert guest.host is lab.ssh_host
        guest.hard_reboot()


def test_a_service_killed_in_mid_copy_loses_nothing(lab):
    source = lab.ssh_host
    with lab.boot(source) as guest:
        try:
            with copying(guest):
                source.service.kill()
        finally:
            source.configure(source.options)
        guest.wait()
        assert guest.host is source
        guest.check(booted=True)

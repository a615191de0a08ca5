"""``drain HOST --drive`` moves a real guest's disks to another drive of its host."""

import contextlib
import subprocess

import pytest

from nova_diskanti.cloud import drives
from tests.stack.host import INSTANCES
from tests.stack.waiting import eventually
from tools.stack import programs
from tools.stack.cloud import Cloud

#: In MiB/s. The copy of a disk of 1 GB then takes some seconds.
BANDWIDTH = 150


def drive_of(guest, disk):
    (provider,) = (p for p, disks in guest.layout().items() if disk in disks)
    return provider


@contextlib.contextmanager
def draining(lab, host, provider):
    """Yield the running command. Afterwards, open the drive again."""
    argv = programs.script(
        *("nova-diskanti", "drain", host.name, "--apply"),
        *("--drive", host.drives()[provider].mount_point),
        *("--config-file=/etc/nova/nova.conf", "--config-file=/etc/nova/node.conf"),
    )
    command = Cloud.attach().controller.command(*argv, user="nova")
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            yield process
        finally:
            output = process.communicate(timeout=300)[0]
            lab.placement.set_trait(provider, drives.DRAINING_TRAIT, False)
    print(output)


def is_copying(guest):
    return "<mirror" in guest.host.node.run("virsh", "dumpxml", guest.id)


def wait_for_copy(guest, process):
    def begun():
        if process.poll() is not None:
            pytest.fail("The command ended, and no copy was seen.")
        assert is_copying(guest)

    eventually(begun, interval=0.1)


def assert_sparse(guest):
    for disk in guest.shape.megabytes:
        path = f"{INSTANCES}/{guest.id}/{disk}"
        blocks = guest.host.node.run("stat", "--dereference", "--format=%b", path)
        assert int(blocks) * 512 < 50 * 2**20, disk


@pytest.mark.parametrize("lab", ["qcow2", "flat"], indirect=True, scope="module")
def test_a_drain_moves_disks_under_a_writing_guest_through_a_kill(lab):
    host = lab.ssh_host
    libvirt = host.options.get("libvirt", {}) | {"live_migration_bandwidth": BANDWIDTH}
    host.configure({"libvirt": libvirt})
    with lab.boot(host) as guest:
        before, old = guest.layout(), drive_of(guest, "disk.eph0")
        with draining(lab, host, old) as process:
            wait_for_copy(guest, process)
            host.service.kill()
            assert guest.show()["status"] == "MIGRATING"
            assert len(lab.placement.claims(guest.id)) == len(before) + 2
            host.service.start(host.options)
        assert process.returncode
        guest.wait()
        guest.check(booted=False)
        assert guest.layout() == before

        with draining(lab, host, old) as process:
            wait_for_copy(guest, process)
            written_in_copy = 0
            while is_copying(guest):
                guest.check_data(booted=False)
                written_in_copy += is_copying(guest)
        assert written_in_copy
        assert not process.returncode
        guest.check(booted=False)
        assert old not in guest.layout()
        assert not guest.migrations()
        assert_sparse(guest)

        # Its XML now names a file that only this host has.
        guest.live_migrate()

        old = drive_of(guest, "disk")
        guest.do("os-stop", status="SHUTOFF")
        with draining(lab, guest.host, old) as process:
            pass
        assert not process.returncode
        guest.do("os-start")
        guest.check(booted=True)
        assert old not in guest.layout()
        assert len(guest.migrations()) == 1

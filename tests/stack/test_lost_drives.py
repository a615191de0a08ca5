"""A drive that is gone or full in mid-operation costs no guest its other disks."""

import contextlib
import dataclasses
import os
import shutil

import pytest

from tests.stack import controller, shapes
from tests.stack.guest import RESCUE
from tests.stack.host import INSTANCES
from tests.stack.waiting import eventually


@pytest.fixture(scope="module", autouse=True)
def sweep_often(lab):
    lab.ssh_host.watch_closely()


@contextlib.contextmanager
def unmounted(drive):
    drive.unmount()
    try:
        yield
    finally:
        drive.mount()


def drive_of(guest, disk):
    (provider,) = (name for name, disks in guest.layout().items() if disk in disks)
    return guest.host.drives()[provider]


def refuse(guest, action, status):
    """Nova clears the task state again as it records the failure, so wait for that."""

    def refused():
        actions = guest.lab.compute.get(f"{guest.url}/os-instance-actions")
        assert actions["instanceActions"][0]["message"] == "Error"
        assert guest.settle()["status"] == status

    guest.begin(action)
    eventually(refused)


def test_a_revert_and_an_unrescue_wait_for_the_drive(lab):
    with lab.boot(lab.ssh_host) as guest:
        drive, stamps = drive_of(guest, "disk.eph1"), dict(guest.stamps)
        flavor = lab.flavor(shapes.LARGER, lab.rsync_host)
        guest.do("resize", {"flavorRef": flavor}, "VERIFY_RESIZE")
        guest.shape = shapes.LARGER
        guest.forget("disk.swap")
        guest.check_data(booted=True)

        with unmounted(drive):
            refuse(guest, "revertResize", "VERIFY_RESIZE")
            assert guest.host is lab.rsync_host
            guest.check_data(booted=False)

        guest.do("revertResize")
        guest.shape, guest.stamps = shapes.SPREAD, stamps
        guest.check(booted=True)

        guest.do("rescue", {}, "RESCUE")
        guest.rescued = True
        guest.check(booted=True)
        with unmounted(drive):
            refuse(guest, "unrescue", "RESCUE")
            guest.check_data(booted=False)
        guest.do("unrescue")
        guest.rescued = False
        guest.forget(RESCUE)
        guest.check(booted=True)


def test_a_guest_outlasts_a_soft_reboot_and_a_rebuild_and_gets_a_new_disk(lab):
    host = lab.rsync_host
    with lab.boot(host) as guest, contextlib.ExitStack() as undo:
        drive = drive_of(guest, "disk.eph1")
        (spare,) = set(host.drives()) - set(guest.layout())
        qemu, claims = host.qemu(guest.id), lab.placement.claims(guest.id)
        other = lab.images.create_image(
            "other", data=bytes(2**16), disk_format="raw", container_format="bare"
        )
        undo.callback(lab.images.delete_image, other)

        def claims_are_back():
            assert lab.placement.claims(guest.id) == claims

        with unmounted(drive):
            guest.do("reboot", {"type": "SOFT"})
            guest.do("rebuild", {"imageRef": other.id}, "ERROR")
            assert host.qemu(guest.id) == qemu
            assert guest.show()["image"]["id"] == lab.image
            eventually(claims_are_back)

            # "On a host with an older driver", in doc/recovery.rst.
            guest.do("os-stop", status="SHUTOFF")
            drive_id = spare.partition("_DISKANTI_")[2]
            file = f"{INSTANCES}/_diskanti/{drive_id}/{guest.id}.disk.eph1.{'0' * 12}"
            as_nova = "runuser", "-u", "nova", "--"
            host.node.run(*as_nova, "qemu-img", "create", "-f", "qcow2", file, "1G")
            host.node.run(
                *as_nova, "ln", "-sfn", file, f"{INSTANCES}/{guest.id}/disk.eph1"
            )
            controller.audit("--heal", status=1)
            guest.do("os-start")
            guest.forget("disk.eph1")
            guest.check(booted=True)

        (orphan,) = controller.audit(status=1)["findings"]
        assert orphan["kind"] == "orphaned-file"
        host.node.run("rm", orphan["detail"])


def test_a_resize_that_fills_its_drive_leaves_a_guest_that_starts(lab):
    """The disks arrive, and the swap disk that the destination makes has no room."""
    target = lab.rsync_host
    with lab.boot(lab.ssh_host) as guest:
        with contextlib.ExitStack() as undo:
            for drive in target.drives().values():
                filler = target.node.path(drive.mount_point) / "filler"
                filler.mkdir()
                undo.callback(shutil.rmtree, filler)
                for index in range(os.statvfs(filler).f_favail - 1):
                    (filler / str(index)).touch()
            guest.begin("resize", {"flavorRef": lab.flavor(shapes.LARGER, target)})
            guest.wait_for_migration("error")
            guest.wait("ERROR")
            assert guest.host is target

        guest.do("reboot", {"type": "HARD"})
        # Nova has put the old flavor back, but the root had grown.
        guest.shape = dataclasses.replace(shapes.LARGER, drives=shapes.SPREAD.drives)
        guest.forget("disk.swap")
        guest.check_data(booted=True)
        eventually(lambda: controller.audit("--heal"))
        guest.check(booted=False)

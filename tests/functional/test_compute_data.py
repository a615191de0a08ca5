"""Operations that would destroy a guest's data are refused, and lose nothing."""

import errno
import os
import secrets
import shutil
from pathlib import Path
from unittest import mock

import pytest
from nova import context, objects
from nova.tests.fixtures import libvirt as fakelibvirt

from nova_diskanti.cloud import drives
from nova_diskanti.compute import folder
from nova_diskanti.demo.cloud import IMAGE, wait_for

from . import compute_fixtures
from .activity import Killed
from .audit_steps import audit, kinds, manage
from .claims import held
from .compute_steps import boot, finish, live_move, mount_of, only, use, wait_for_move
from .test_moves import OTHER_IMAGE

HARD = {"type": "HARD"}

shared, cloud = compute_fixtures.shared, compute_fixtures.cloud


def status(cloud, server):
    cloud.settle()
    return cloud.api.get_server(server["id"])["status"]


def test_a_revert_waits_for_the_sources_drive(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "pair")
    mount = mount_of(a, server, "disk.eph0")
    cloud.act(server, "migrate", {"host": "b"})
    with a.unmounted(mount):
        cloud.act(server, "revertResize")
        assert status(cloud, server) == "VERIFY_RESIZE"
        assert b.is_running(server)
        cloud.assert_data(server, names)
        assert "host a lacks disk.eph0 from before the resize" in cloud.log
    finish(cloud, server, "revertResize")
    cloud.assert_placed(server, a, names)


@pytest.mark.slow
def test_a_confirm_keeps_the_old_disks_until_the_new_ones_are_whole(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "pair")
    old = a.files(server)
    cloud.act(server, "migrate", {"host": "b"})
    file = b.disks(server)["disk.eph0"][0]
    with b.unmounted(file.parents[1]):
        finish(cloud, server, "confirmResize")
        a.tick()
        assert a.files(server) == old
        assert "orphaned-file" in kinds(audit())

    # A blank disk in its place is no copy.
    link = b.instances / server["id"] / "disk.eph0"
    target, blank = link.readlink(), file.with_suffix(".000000000000")
    blank.write_bytes(b"blank")
    link.unlink()
    link.symlink_to(blank)
    a.tick()
    assert a.files(server) == old
    link.unlink()
    link.symlink_to(target)
    blank.unlink()
    a.tick()
    cloud.assert_placed(server, b, names)


@pytest.mark.parametrize("target", ["b", pytest.param("a", marks=pytest.mark.slow)])
def test_a_resize_that_runs_out_of_space_leaves_a_server_that_starts(cloud, target):
    server, names = boot(cloud, "pair")

    def full(path):
        if ".disk.swap." in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    with only(cloud, target), mock.patch.object(cloud.tools, "before_write", full):
        failed = cloud.act(server, "resize", {"flavorRef": "big-pair"})
    assert failed["status"] == "ERROR"
    assert failed["fault"]["message"].startswith("Cannot write disk.swap to drive")
    assert cloud.act(server, "reboot", HARD)["status"] == "ACTIVE"
    cloud.hosts["a"].tick()
    assert kinds(audit(heal=True)) == []
    cloud.assert_placed(server, cloud.hosts[target], names)


def test_a_guest_with_a_drive_gone_is_not_stopped_and_not_rebuilt(cloud):
    a = cloud.hosts["a"]
    server, names = boot(cloud, "pair")
    claim, root = held(cloud, server["id"]), a.disks(server)["disk"][0]
    mount = mount_of(a, server, "disk.eph0")
    with a.unmounted(mount):
        for action, body, after in (
            ("reboot", {"type": "SOFT"}, "ACTIVE"),
            ("suspend", None, "ACTIVE"),
            ("shelve", None, "ACTIVE"),
            ("migrate", {"host": "b"}, "ACTIVE"),
            ("rescue", {}, "ERROR"),
            ("reboot", HARD, "ACTIVE"),
            ("rebuild", {"imageRef": IMAGE}, "ERROR"),
        ):
            now = cloud.act(server, action, body)
            assert (now["status"], a.is_running(server)) == (after, True), action
            assert cloud.last_action(server)["message"] == "Error" or action == "reboot"
            if after == "ERROR":
                assert f"rive {mount}" in now["fault"]["message"]
                assert "then try again." in now["fault"]["message"]
        assert "no disk was erased" in now["fault"]["message"]
        assert root.exists()
        assert held(cloud, server["id"]) == claim
        (lost,) = (one for one in audit().findings if one.kind == "missing-disk")
        assert "rebuild" not in lost.advice
    cloud.act(server, "reboot", HARD)
    cloud.assert_placed(server, a, names)

    mount = mount_of(a, server, "disk.eph0")
    cloud.act(server, "rescue", {})
    with a.unmounted(mount):
        cloud.act(server, "unrescue")
        assert (status(cloud, server), a.is_running(server)) == ("RESCUE", True)
    assert cloud.act(server, "unrescue")["status"] == "ACTIVE"
    cloud.assert_placed(server, a, names)


def test_a_guest_on_a_read_only_drive_is_not_stopped(cloud):
    server, _ = boot(cloud, "bare")
    read_only = OSError(errno.EROFS, "Read-only file system")
    with mock.patch("tempfile.TemporaryFile", side_effect=read_only):
        assert cloud.act(server, "suspend")["status"] == "ACTIVE"
    assert cloud.hosts["a"].is_running(server)


def test_a_guest_that_arrived_keeps_its_disks_whatever_the_database_says(cloud):
    a = cloud.hosts["a"]
    server, names = boot(cloud, "bare")
    # As after a live migration from b whose source died before recording the end.
    (a.instances / server["id"] / folder.ARRIVING).touch()
    instance = objects.Instance.get_by_uuid(context.get_admin_context(), server["id"])
    instance.host = "b"
    instance.save()
    a.sweep()
    instance.host = "a"
    instance.save()
    cloud.assert_placed(server, a, names)


def test_a_restart_does_not_fail_a_revert_that_is_still_queued(cloud):
    server, _ = boot(cloud, "bare")
    cloud.act(server, "migrate", {"host": "b"})
    cloud.settle()
    admin = context.get_admin_context()
    instance = objects.Instance.get_by_uuid(admin, server["id"])
    migration = objects.Migration.get_by_instance_and_status(
        admin, server["id"], "finished"
    )
    # What nova-api records before it casts the request.
    instance.task_state, migration.status = "resize_reverting", "reverting"
    instance.save(), migration.save()
    cloud.hosts["b"].restart()
    instance.refresh()
    assert (instance.vm_state, instance.task_state) == ("resized", "resize_reverting")
    instance.task_state, migration.status = None, "finished"
    instance.save(), migration.save()
    finish(cloud, server, "confirmResize")


def test_a_guest_cannot_forge_the_format_of_a_raw_data_disk(cloud):
    use(cloud, "flat", "ssh")
    a = cloud.hosts["a"]
    server, _ = boot(cloud, "plain")
    file = a.disks(server)["disk.eph0"][0]
    cloud.tools("qemu-img", "create", "-f", "qcow2", file, "2G")
    (a.instances / server["id"] / "disk.info").unlink()
    cloud.act(server, "reboot", HARD)
    assert a.disks(server)["disk.eph0"] == (file, "raw")


@pytest.mark.slow
def test_a_lost_root_is_replaced_as_the_manual_says(cloud):
    a = cloud.hosts["a"]
    server, names = boot(cloud, "pair")
    lost = mount_of(a, server, "disk")
    spare = min(set(a.mounts) - {mount_of(a, server, name) for name in names})
    drive_id = next(spare.glob("diskanti-*")).name.removeprefix("diskanti-")
    home, old = a.instances / server["id"], a.files(server)
    with a.unmounted(lost):
        cloud.act(server, "os-stop")
        file = a.instances / "_diskanti" / drive_id / f"{server['id']}.disk"
        file = file.with_name(f"{file.name}.{secrets.token_hex(6)}")
        cloud.tools("qemu-img", "create", "-f", "qcow2", file, "1G")
        for name in ("disk", "disk.swap"):
            (home / name).unlink()
        (home / "disk").symlink_to(file)
        assert cloud.act(server, "os-start")["status"] == "ACTIVE"
        assert kinds(audit(heal=True)) == ["not-checked"]
        cloud.assert_data(server, ["disk.eph0"])
        assert mount_of(a, server, "disk.swap") == spare
    assert kinds(audit()) == ["orphaned-file"] * 2
    for file in old:
        if file.is_relative_to(lost):
            file.unlink()


def test_a_failed_rebuild_keeps_its_claim_and_the_next_one_spreads(cloud):
    a = cloud.hosts["a"]
    server, _ = boot(cloud, "pair")
    claim = held(cloud, server["id"])

    def too_large(context, target, image_id, trusted_certs=None):
        Path(target).touch()
        os.truncate(target, 2**31)

    with mock.patch("nova.virt.libvirt.utils.fetch_image", too_large):
        failed = cloud.act(server, "rebuild", {"imageRef": OTHER_IMAGE})
    assert "disk is too small" in failed["fault"]["message"]
    assert held(cloud, server["id"]) == claim

    # As Nova's own repair leaves it: with no drive.
    manage("heal_allocations", instance_uuid=server["id"], force=True)
    assert cloud.act(server, "rebuild", {"imageRef": IMAGE})["status"] == "ACTIVE"
    cloud.assert_placed(server, a)
    assert sorted(drives.gb_by_drive(held(cloud, server["id"])).values()) == [2, 2]
    assert mount_of(a, server, "disk") != mount_of(a, server, "disk.eph0")


@pytest.mark.slow
def test_a_host_keeps_the_disks_of_an_evacuation_that_did_not_end(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "pair")
    cloud.set_service("a", forced_down=True)
    with mock.patch.object(fakelibvirt.Connection, "defineXML", side_effect=Killed):
        cloud.api.post_server_action(server["id"], {"evacuate": {"host": "b"}})
        wait_for(lambda: b.files(server) and cloud.activity.nova_is_idle(), "the kill")
    a.restart()
    cloud.set_service("a", forced_down=False)
    cloud.act(server, "os-resetState", {"state": "error"})
    assert cloud.act(server, "reboot", HARD)["status"] == "ACTIVE"
    a.sweep()
    b.sweep()
    assert kinds(audit(heal=True)) == []
    cloud.assert_placed(server, a, names)


@pytest.mark.slow
def test_the_driver_takes_no_server_from_or_to_a_host_without_files(cloud):
    """Nova leaves rbd disks out of the list that it sends the destination."""
    a, stock = cloud.hosts["a"], cloud.hosts["stock"]
    ours, names = boot(cloud, "plain")
    check = stock.driver.check_can_live_migrate_destination

    def as_rbd(*args, **kwargs):
        data = check(*args, **kwargs)
        data.image_type = "rbd"
        return data

    with mock.patch.object(stock.driver, "check_can_live_migrate_destination", as_rbd):
        live_move(cloud, ours, "stock")
    assert "keeps disks as qcow2 files, and the other host as rbd" in cloud.log
    cloud.assert_placed(ours, a, names)

    server, _ = boot(cloud, "plain", host="stock")
    with mock.patch.object(stock.driver, "_get_instance_disk_info", return_value=[]):
        live_move(cloud, server, "a")
        assert (status(cloud, server), cloud.host_of(server)) == ("ACTIVE", stock)
        assert stock.is_running(server)
        assert not a.leftovers(server)

        failed = cloud.act(server, "migrate", {"host": "a"})
    wait_for_move(cloud, server, "error")
    assert "sends no file for disk, disk.eph0" in failed["fault"]["message"]
    assert cloud.act(server, "reboot", HARD)["status"] == "ERROR"
    assert not a.files(server)
    # Nova's own driver never removes this.
    shutil.rmtree(stock.instances / f"{server['id']}_resize")

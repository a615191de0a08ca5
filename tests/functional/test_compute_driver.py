"""The compute driver under real Nova and Placement. The tests share one cloud."""

import errno
import os
from unittest import mock

import pytest
from nova import context as nova_context
from nova import exception, objects

from nova_diskanti.cloud import drives
from nova_diskanti.demo.cloud import IMAGE, wait_for

from . import compute_fixtures, compute_tools
from .activity import Killed
from .compute_steps import (
    boot,
    cold_move,
    fail_on,
    finish,
    live_move,
    mount_of,
    on_source,
    only,
    use,
    wait_for_move,
)

DATA_DISKS = ["disk", "disk.eph0", "disk.eph1"]

shared, cloud = compute_fixtures.shared, compute_fixtures.cloud


@pytest.mark.parametrize(("images", "transport"), [("qcow2", "rsync"), ("flat", "ssh")])
def test_disks_follow_their_claims_through_every_move(cloud, images, transport):
    use(cloud, images, transport)
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "db", config_drive=True)
    assert names == DATA_DISKS
    cloud.assert_placed(server, a, names)
    assert len({mount_of(a, server, name) for name in names}) == 3
    assert mount_of(a, server, "disk") == mount_of(a, server, "disk.swap")
    assert not list(a.instances.glob("_base/ephemeral_3*"))

    cloud.act(server, "migrate", {"host": "b"})
    cloud.assert_data(server, names)
    finish(cloud, server, "revertResize")
    cloud.assert_placed(server, a, names)

    cold_move(cloud, server, "b")
    cloud.assert_placed(server, b, names)
    assert all(file.stat().st_blocks * 512 < 2**20 for file in b.files(server))

    live_move(cloud, server, "a", fail=True)
    wait_for(lambda: not a.leftovers(server), "the rollback", timeout=10)
    cloud.assert_placed(server, b, names)
    live_move(cloud, server, "a")
    assert a.disks(server)["disk.config"][0].read_bytes() == b"config drive"
    assert cloud.act(server, "reboot", {"type": "HARD"})["status"] == "ACTIVE"
    cloud.assert_placed(server, a, names)


def test_split_disks_are_mappings_with_names_of_their_own(cloud):
    server, _ = boot(cloud, "db")
    context = nova_context.get_admin_context()
    instance = objects.Instance.get_by_uuid(context, server["id"])
    bdms = instance.get_bdms()
    assert {bdm.device_name: bdm.volume_size for bdm in bdms} == {
        "/dev/vda": None,
        "/dev/vdb": 3,
        "/dev/vdc": 2,
        "/dev/vdd": 4,
    }
    volume = objects.BlockDeviceMapping(
        device_name=None, disk_bus=None, boot_index=None
    )
    volume.update({"device_type": None, "guest_format": None, "encrypted": False})
    driver = cloud.hosts["a"].driver
    assert driver.get_device_name_for_instance(instance, bdms, volume) == "/dev/vde"


def test_a_bad_layout_reaches_the_fault_as_a_sentence(cloud):
    server, _ = boot(cloud, "db")
    context = nova_context.get_admin_context()
    instance = objects.Instance.get_by_uuid(context, server["id"])
    instance.flavor.extra_specs["diskanti:ephemeral_disks"] = "many"
    instance.save()
    cloud.act(server, "os-stop")
    failed = cloud.act(server, "reboot", {"type": "HARD"})
    assert "Cannot assign the disks to drives" in failed["fault"]["message"]
    assert "must be a whole number" in failed["fault"]["message"]


def test_a_resize_on_one_host_has_files_of_its_own(cloud):
    a = cloud.hosts["a"]
    server, names = boot(cloud, "db")
    before = a.files(server)
    with only(cloud, "a"):
        cloud.act(server, "resize", {"flavorRef": "big"})
        cloud.assert_data(server, names)
        for file, _ in a.disks(server).values():
            compute_tools.write(file, compute_tools.DATA, b"after the resize")
        finish(cloud, server, "revertResize")
        cloud.assert_placed(server, a, names)
        assert a.files(server) == before

        cloud.act(server, "resize", {"flavorRef": "big"})
        finish(cloud, server, "confirmResize")
    cloud.assert_placed(server, a, names)
    sizes = {
        n: compute_tools.header(f)["size"] for n, (f, _) in a.disks(server).items()
    }
    assert (sizes["disk"], sizes["disk.swap"]) == (2 * 2**30, 8 * 2**20)


@pytest.mark.slow
def test_a_resize_adds_data_disks_and_a_revert_takes_them_away(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "bare")
    with only(cloud, "b"):
        cloud.act(server, "resize", {"flavorRef": "db"})
        assert b.disks(server).keys() == {*DATA_DISKS, "disk.swap"}
        finish(cloud, server, "revertResize")
        assert a.disks(server).keys() == {"disk"}
        cloud.assert_placed(server, a, names)


def test_rebuild_and_evacuation_make_new_disks_on_the_claimed_drives(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "db")
    before = a.files(server)
    assert cloud.act(server, "rebuild", {"imageRef": IMAGE})["status"] == "ACTIVE"
    cloud.assert_placed(server, a)
    assert a.files(server).isdisjoint(before)

    cloud.set_service("a", forced_down=True)
    cloud.act(server, "evacuate", {"host": "b"})
    wait_for_move(cloud, server, "done")
    assert len(a.files(server)) == 4
    a.restart()
    cloud.set_service("a", forced_down=False)
    cloud.assert_placed(server, b)
    assert cloud.write(server) == names


@pytest.mark.parametrize("move", [cold_move, live_move])
@pytest.mark.slow
def test_an_instance_moves_from_stock_nova_onto_a_drive_and_back(cloud, move):
    use(cloud, "qcow2", "rsync")
    server, names = boot(cloud, "plain", host="stock")
    move(cloud, server, "a")
    cloud.assert_placed(server, cloud.hosts["a"], names)
    move(cloud, server, "stock")
    cloud.assert_data(server, names)
    assert not cloud.hosts["a"].leftovers(server)


@pytest.mark.slow
def test_a_move_to_a_missing_or_full_drive_keeps_the_source(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "db")
    with b.unmounted(*b.mounts[:2]):
        after = cloud.act(server, "migrate", {"host": "b"})
        assert (after["status"], after["OS-EXT-STS:power_state"]) == ("ACTIVE", 1)
        wait_for(lambda: on_source(cloud, server), "the claim to return")
        live_move(cloud, server, "b")
    # All that is left if the link fails before the first disk.
    (b.instances / server["id"]).mkdir(exist_ok=True)
    (b.instances / server["id"] / "disk.info").touch()
    b.tick()
    cloud.assert_placed(server, a, names)

    fail_on(cloud, "disk.eph1", OSError(errno.ENOSPC, "No space left on device"))
    assert cloud.act(server, "migrate", {"host": "b"})["status"] == "ERROR"
    wait_for(lambda: on_source(cloud, server), "the claim to return")
    assert cloud.act(server, "reboot", {"type": "HARD"})["status"] == "ACTIVE"
    cloud.assert_placed(server, a, names)


@pytest.mark.parametrize("target", ["a", "b"])
@pytest.mark.slow
def test_a_service_killed_in_a_copy_loses_nothing(cloud, target):
    a, there = cloud.hosts["a"], cloud.hosts[target]
    server, names = boot(cloud, "db")
    fail_on(cloud, "disk.eph1", Killed())
    with only(cloud, target):
        cloud.api.post_server_action(server["id"], {"resize": {"flavorRef": "big"}})
        wait_for(
            lambda: any(
                f.stat().st_size == 14 for f in there.root.glob("mnt/*/*/*eph1*")
            ),
            "the copy",
        )
    sent = there.files(server)
    there.tick()
    assert there.files(server) == sent, "swept while the move might still go on"

    a.restart()
    there.tick()
    assert cloud.api.get_server(server["id"])["status"] == "ACTIVE"
    assert a.connection.lookupByUUIDString(server["id"]).isActive()
    cloud.assert_placed(server, a, names)


def test_a_service_killed_before_the_guest_stopped_leaves_it_be(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "bare")

    def die(target):
        target.touch()
        raise Killed

    cloud.tools.before_copy = die
    cloud.api.post_server_action(server["id"], {"migrate": {"host": "b"}})
    (probe,) = wait_for(lambda: list(b.root.glob("mnt/*/*/probe")), "the probe")
    a.restart()
    assert "Failed to revert" not in cloud.log
    cloud.assert_placed(server, a, names)
    probe.unlink()


def test_a_disk_that_did_not_arrive_is_not_replaced_by_a_blank_one(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, _ = boot(cloud, "db")
    kept = a.files(server)

    def lose_the_root(target):
        if ".disk.eph1." in target.name:
            min(b.files(server), key=lambda file: len(file.name)).unlink()

    cloud.tools.before_copy = lose_the_root
    after = cloud.act(server, "migrate", {"host": "b"})
    assert after["status"] == "ERROR"
    assert "disk did not arrive" in after["fault"]["message"]
    a.tick()
    assert a.files(server) == kept
    assert not os.path.lexists(b.instances / server["id"] / "disk")

    wait_for_move(cloud, server, "error")
    cloud.delete(server)
    a.tick()
    assert not a.leftovers(server) | b.leftovers(server)


@pytest.mark.slow
def test_a_missing_drive_closes_and_its_deletes_finish_when_it_returns(cloud):
    a = cloud.hosts["a"]
    server, _ = boot(cloud, "db")
    mount = mount_of(a, server, "disk")
    provider = a.provider(a.disks(server)["disk"][0])
    context = nova_context.get_admin_context()

    def closed():
        traits = cloud.placement_get(f"/resource_providers/{provider}/traits")
        return drives.UNAVAILABLE_TRAIT in traits["traits"]

    unreadable = exception.InvalidDiskInfo(reason="Input/output error")
    with mock.patch("nova.virt.images.qemu_img_info", side_effect=unreadable):
        assert a.driver.get_available_resource("a")["local_gb"] == 400

    with a.unmounted(mount):
        a.tick()
        assert closed()
        cloud.act(server, "reboot", {"type": "HARD"})
        assert a.connection.lookupByUUIDString(server["id"]).isActive()
        with mock.patch.object(a.driver.image_cache_manager, "update") as clean:
            a.driver.manage_image_cache(context, [])
        clean.assert_not_called()
        other, names = boot(cloud, "db")
        cloud.assert_placed(other, a, names)
        cloud.delete(server)
        assert len(list(a.root.glob(f"away-*/*/{server['id']}*"))) == 2
    assert not a.leftovers(server)
    assert not closed()


def test_a_failed_build_leaves_no_file(cloud):
    with mock.patch.object(
        cloud.hosts["a"].driver, "_get_guest_xml", side_effect=OSError("no guest")
    ):
        assert cloud.boot("db", host="a")["status"] == "ERROR"
    assert not list(cloud.root.glob("a/mnt/*/*/*"))


@pytest.mark.parametrize(
    ("option", "value"),
    [("images_type", "rbd"), ("images_type", "lvm"), ("virt_type", "lxc")],
)
def test_what_cannot_work_is_refused_at_start(cloud, option, value):
    driver = cloud.hosts["a"].driver
    cloud.configure({"libvirt": {option: value}})
    try:
        with pytest.raises(exception.InvalidConfiguration, match=f"{option} = {value}"):
            type(driver)(driver.virtapi)
    finally:
        cloud.runtime.reset_flags(option, group="libvirt")


def test_a_shared_instances_path_or_an_empty_mount_point_is_refused(cloud):
    a = cloud.hosts["a"]
    with pytest.raises(exception.InvalidConfiguration, match="in use by host a"):
        a.driver.init_host("b")
    with (
        a.unmounted(a.mounts[0]),
        pytest.raises(exception.InvalidConfiguration, match="nothing is mounted"),
    ):
        a.driver.init_host("a")

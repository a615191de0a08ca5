"""Drives that are full, dead or hanging, under real Nova and Placement."""

from unittest import mock

import oslo_messaging as messaging
import pytest
from nova import context as nova_context
from nova import objects

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.layouts import HostLayout
from nova_diskanti.compute import space
from nova_diskanti.demo.cloud import IMAGE

from . import compute_fixtures
from .claims import held
from .compute_steps import (
    boot,
    cold_move,
    live_move,
    mount_of,
    on_source,
    reported,
    wait_for_move,
)

shared, cloud = compute_fixtures.shared, compute_fixtures.cloud


def on_drives(host):
    return list(host.root.glob("mnt/*/*/*"))


def test_nothing_moves_onto_a_drive_that_filled_since_its_last_report(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "pair")
    stop = mock.patch.object(a.driver, "_destroy", side_effect=AssertionError)

    with b.filled(*b.mounts), stop as stopped:
        cloud.act(server, "migrate", {"host": "b"})
        wait_for_move(cloud, server, "error")
        assert f"host b: Drive {b.root}/mnt/" in cloud.log
        assert not stopped.called and not on_drives(b)
        b.tick()
        assert {reported(b, mount).reason for mount in b.mounts} == {Reason.FULL}
    assert {reported(b, mount).reason for mount in b.mounts} == {None}

    cloud.assert_sound(grace=20)
    assert cloud.api.get_server(server["id"])["status"] == "ACTIVE"
    cloud.assert_placed(server, a, names)


@pytest.mark.slow
def test_nor_onto_one_that_has_space_only_for_a_thin_disk_as_it_is_now(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    server, names = boot(cloud, "db")
    with b.filled(*b.mounts, gb=97):
        live_move(cloud, server, "b")
        assert "other files leave 2 GB for 3 GB of disks" in cloud.log
    with b.filled(*b.mounts, gb=97):
        assert cloud.boot("db", host="b")["status"] == "ERROR"
        assert not on_drives(b)
    cloud.assert_sound(grace=20)
    cloud.assert_placed(server, a, names)


@pytest.mark.slow
def test_a_guest_on_a_full_drive_starts_leaves_and_is_deleted(cloud):
    a, b = cloud.hosts["a"], cloud.hosts["b"]
    (server, names), (doomed, _) = boot(cloud, "db"), boot(cloud, "pair")
    claim = held(cloud, server["id"])

    with a.filled(*a.mounts):
        a.tick()
        assert {reported(a, mount).reason for mount in a.mounts} == {Reason.FULL}
        cloud.assert_sound()
        refused = cloud.act(server, "rebuild", {"imageRef": IMAGE})
        assert "no disk was erased. Drive" in refused["fault"]["message"]
        a.tick()
        assert held(cloud, server["id"]) == claim
        assert cloud.act(server, "reboot", {"type": "HARD"})["status"] == "ACTIVE"
        cold_move(cloud, server, "b")
        cloud.delete(doomed)
        assert not on_drives(a)
    cloud.assert_placed(server, b, names)


@pytest.mark.slow
def test_a_destination_with_an_older_driver_is_still_moved_to(cloud):
    server, names = boot(cloud, "bare")
    with mock.patch.object(space.Endpoint, "target", messaging.Target(namespace="no")):
        cold_move(cloud, server, "b")
    assert "has an older diskanti.Driver" in cloud.log
    cloud.assert_placed(server, cloud.hosts["b"], names)


def test_a_host_goes_on_beside_a_drive_that_hangs(cloud):
    a, context = cloud.hosts["a"], nova_context.get_admin_context()
    server, names = boot(cloud, "pair")
    mount = mount_of(a, server, "disk.eph0")

    with a.hanging(mount) as syncs:
        task = a.driver._drives._mounts.usable[mount].start_probe()
        with mock.patch.object(task, "is_late", return_value=True):
            a.tick()
            assert reported(a, mount).reason is Reason.HANGING
            other, _ = boot(cloud, "db")
            assert mount not in {file.parents[1] for file in a.files(other)}

            cloud.act(server, "reboot", {"type": "HARD"})
            fault = objects.InstanceFault.get_latest_for_instance(context, server["id"])
            assert f"is on drive {mount}, which does not answer" in fault.message
            assert a.is_running(server)

            reply = HostLayout.from_json(a.driver._endpoints()[0].layout(context))
            found = {one.mount: one.reason for one in reply.details.values()}
            assert found == {
                str(m): "hanging" if m == mount else None for m in a.mounts
            }
            with mock.patch.object(a.driver.image_cache_manager, "update") as clean:
                a.driver.manage_image_cache(context, [])
            assert clean.called
        assert len(syncs) == 1
    assert reported(a, mount).reason is None
    cloud.assert_placed(server, a, names)


@pytest.mark.slow
def test_a_dead_drive_is_closed_and_takes_no_migration(cloud):
    b = cloud.hosts["b"]
    server, names = boot(cloud, "bare")
    with b.dead(*b.mounts):
        cloud.act(server, "migrate", {"host": "b"})
        wait_for_move(cloud, server, "error")
        b.tick()
        assert drives.is_unreadable(reported(b, b.mounts[0]).traits)
    cloud.assert_sound(grace=20)
    assert on_source(cloud, server)
    cloud.assert_placed(server, cloud.hosts["a"], names)

"""Disks with a class or a drive of their own, wherever the driver reads a claim."""

from unittest import mock

import pytest

from nova_diskanti.cloud import disks, drives
from nova_diskanti.compute import capacity_check
from nova_diskanti.demo.cloud import IMAGE

from . import compute_hosts
from .base import SPREAD
from .claims import claim, held, hold
from .compute_steps import (
    boot,
    cold_move,
    live_move,
    mount_of,
    reported,
    use,
    wait_for_move,
)

pytestmark = pytest.mark.slow

CLASSES = {"a": ["nvme", "ssd", "hdd", "hdd"], "b": ["hdd", "hdd", "ssd", "nvme"]}
#: Its disks are of one size, so that only their kinds tell them apart.
OSD = SPREAD | {
    "diskanti:ephemeral_disks": "2",
    "diskanti:root_class": "ssd",
    "diskanti:ephemeral_class": "nvme,hdd",
    "diskanti:ephemeral_dedicated": "false,true",
}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with compute_hosts.Cloud(tmp_path_factory.mktemp("hosts"), CLASSES) as cloud:
        use(cloud, "qcow2", "ssh")
        cloud.set_service("stock", status="disabled")
        cloud.add_flavor("osd", root_gb=2, ephemeral_gb=4, specs=OSD)
        yield cloud


@pytest.fixture
def cloud(shared):
    yield shared
    for server in shared.settle():
        shared.delete(server)
    shared.assert_sound()


def assert_kinds(cloud, server, name, names=()):
    host = cloud.hosts[name]
    cloud.assert_placed(server, host, names)
    mounts = [mount_of(host, server, d) for d in ("disk", "disk.eph0", "disk.eph1")]
    assert [CLASSES[name][int(m.name)] for m in mounts] == ["ssd", "nvme", "hdd"]
    alone = host.provider(host.disks(server)["disk.eph1"][0])
    assert drives.dedicated(held(cloud, server["id"])) == {alone}
    assert reported(host, mounts[2]).used == reported(host, mounts[2]).capacity
    return mounts[2]


def test_a_build_and_a_cold_migration_give_each_disk_its_kind_of_drive(cloud):
    a = cloud.hosts["a"]
    with a.filled(*a.mounts, gb=30):
        a.tick()
        server, names = boot(cloud, "osd")
        assert reported(a, assert_kinds(cloud, server, "a")).capacity == 69
    # The space that was freed is not offered beside the dedicated disk.
    assert_kinds(cloud, server, "a")

    copies = []
    with mock.patch.object(cloud.tools, "before_copy", copies.append):
        cold_move(cloud, server, "b")
    assert_kinds(cloud, server, "b", names)
    assert sum(".disk" in file.name for file in copies) == len(names)


def test_so_do_a_live_migration_a_rebuild_and_an_evacuation(cloud):
    server, names = boot(cloud, "osd")
    live_move(cloud, server, "b")
    cloud.assert_sound(grace=20)
    assert_kinds(cloud, server, "b", names)

    # With its drive allocations lost, the driver has to choose for itself.
    node = cloud.hosts["b"].uuid
    hold(cloud, server["id"], {node: held(cloud, server["id"])[node]})
    assert cloud.act(server, "rebuild", {"imageRef": IMAGE})["status"] == "ACTIVE"
    assert_kinds(cloud, server, "b")

    cloud.set_service("b", forced_down=True)
    cloud.act(server, "evacuate", {})
    cloud.hosts["b"].restart()
    cloud.set_service("b", forced_down=False)
    assert_kinds(cloud, server, "a")


def test_a_claim_that_ignores_the_flavors_kinds_is_refused(cloud):
    """As a scheduler makes it that is older than the host."""
    server, names = boot(cloud, "osd")
    kinds = disks._kinds

    def ignored_by_the_scheduler(flavor, role, names):
        if compute_hosts.current():
            return kinds(flavor, role, names)
        return dict.fromkeys(names, (None, False))

    with mock.patch.object(disks, "_kinds", ignored_by_the_scheduler):
        failed = cloud.boot("osd", host="b")
        assert failed["status"] == "ERROR"
        assert not cloud.hosts["b"].leftovers(failed)
        cloud.act(server, "migrate", {"host": "b"})
        wait_for_move(cloud, server, "error")
    assert "every scheduler has this host's version" in cloud.log
    cloud.assert_sound(grace=20)
    assert_kinds(cloud, server, "a", names)


def test_a_dedicated_drive_that_grew_under_two_claims_is_given_to_one(cloud):
    a = cloud.hosts["a"]
    name = cloud.providers()[a.provider(next(a.mounts[0].glob("d*")) / "_")]["name"]
    alone = claim(cloud, {name: {drives.RESOURCE_CLASS: 69, drives.DEDICATED_CLASS: 1}})
    beside = claim(cloud, {name: {drives.RESOURCE_CLASS: 5}})
    try:
        with pytest.raises(capacity_check.OverCapacity, match="is dedicated"):
            capacity_check.require_capacity(mock.Mock(uuid=beside), held(cloud, beside))
        capacity_check.require_capacity(mock.Mock(uuid=alone), held(cloud, alone))
    finally:
        for consumer in (alone, beside):
            hold(cloud, consumer, {})

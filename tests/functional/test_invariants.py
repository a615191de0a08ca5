"""The checks that follow every functional test can each fail."""

import uuid

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.demo import cloud as embedded
from nova_diskanti.demo.hypervisor import drive_name

from . import base, invariants
from .claims import held, hold


def claim(cloud, consumer, gb_by_drive):
    """Give a consumer exactly these GB on these drives of host ``a``."""
    kept = {
        provider: one
        for provider, one in held(cloud, consumer).items()
        if drives.RESOURCE_CLASS not in one["resources"]
    }
    for index, size in gb_by_drive.items():
        drive = cloud.provider(drive_name("a", index))["uuid"]
        kept[drive] = {"resources": {drives.RESOURCE_CLASS: size}}
    hold(cloud, consumer, kept, "INSTANCE")


def reserve(cloud, index, size):
    drive = cloud.provider(drive_name("a", index))["uuid"]
    path = f"/resource_providers/{drive}/inventories/{drives.RESOURCE_CLASS}"
    cloud.placement_put(path, {**cloud.placement_get(path), "reserved": size})


def test_each_kind_of_damage_is_found(start_cloud):
    # Stock Nova claims no drives, so the test decides what is on them.
    cloud = start_cloud(scheduler=embedded.STOCK)
    cloud.host("a")
    server = cloud.boot(cloud.add_flavor("db", ephemeral_gb=50, specs=base.SPREAD))
    assert base.host_of(server) == "a"

    claim(cloud, server["id"], {0: 60})
    with pytest.raises(AssertionError, match="2 spread disks on 1 drives"):
        cloud.assert_sound(grace=0)
    claim(cloud, server["id"], {0: 10, 1: 50})
    assert invariants.violations(cloud) == []

    reserve(cloud, 1, 51)
    (found,) = invariants.violations(cloud)
    assert "over capacity: 50 of 49" in found
    reserve(cloud, 1, 50)

    stranger = str(uuid.uuid4())
    claim(cloud, stranger, {2: 1})
    (found,) = invariants.violations(cloud)
    assert f"{stranger} on a is left without its instance" in found
    claim(cloud, stranger, {})

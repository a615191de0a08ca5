"""A resize to other classes or dedication takes the disks' files to drives that fit."""

import pytest

from .compute_steps import boot, finish, mount_of, only
from .test_compute_classes import CLASSES, OSD, assert_kinds, cloud, shared  # noqa: F401


@pytest.mark.slow
def test_on_the_same_host(cloud):  # noqa: F811
    specs = OSD | {
        "diskanti:root_class": "nvme",
        "diskanti:ephemeral_class": "hdd,ssd",
        "diskanti:ephemeral_dedicated": "false",
    }
    cloud.add_flavor("other", root_gb=2, ephemeral_gb=4, specs=specs)
    server, names = boot(cloud, "other")
    mounts = [mount_of(cloud.hosts["a"], server, name) for name in names]
    assert [CLASSES["a"][int(one.name)] for one in mounts] == ["nvme", "hdd", "ssd"]

    with only(cloud, "a"):
        cloud.act(server, "resize", {"flavorRef": "osd"})
    finish(cloud, server, "confirmResize")

    assert_kinds(cloud, server, "a", names)

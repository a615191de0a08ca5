"""A resize cannot change the number of ephemeral disks, and its user is told so."""

import pytest

from . import schedulers
from .base import ROOT, SPREAD, blank
from .compute_fixtures import cloud, shared  # noqa: F401
from .compute_steps import boot, finish, only

pytestmark = pytest.mark.slow


def test_with_the_mappings_that_the_driver_saves(cloud):  # noqa: F811
    for count in 2, 3:
        specs = {"diskanti:ephemeral_disks": str(count)}
        cloud.add_flavor(f"split-{count}", root_gb=1, ephemeral_gb=6, specs=specs)
    cloud.add_flavor("tiny", root_gb=1, ephemeral_gb=1, specs=SPREAD)

    for old, new, cause in (
        ("plain", "split-2", "the instance has 1 and flavor split-2 gives 2"),
        ("split-2", "split-3", "the instance has 2 and flavor split-3 gives 3"),
        ("plain", "tiny", "ephemeral space is 2 GB, and flavor tiny gives 1 GB"),
    ):
        server, names = boot(cloud, old)
        assert cloud.act(server, "resize", {"flavorRef": new})["status"] == "ACTIVE"
        assert cause in schedulers.told(cloud, server)
        cloud.assert_placed(server, cloud.hosts["a"], names)

    mapped = [ROOT, blank(4), blank(2)]
    server, names = boot(cloud, "split-2", block_device_mapping_v2=mapped)
    with only(cloud, "b"):
        cloud.act(server, "resize", {"flavorRef": "split-3"})
    finish(cloud, server, "confirmResize")
    cloud.assert_placed(server, cloud.hosts["b"], names)

"""The cloud that the compute driver's tests share, one for each module."""

import pytest

from . import compute_hosts
from .base import SPREAD
from .compute_steps import use


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    two = SPREAD | {"diskanti:ephemeral_disks": "2"}
    with compute_hosts.Cloud(tmp_path_factory.mktemp("hosts")) as cloud:
        cloud.add_flavor("db", root_gb=1, ephemeral_gb=5, swap_mb=4, specs=two)
        cloud.add_flavor("big", root_gb=2, ephemeral_gb=5, swap_mb=8, specs=two)
        cloud.add_flavor("pair", root_gb=1, ephemeral_gb=2, swap_mb=4, specs=SPREAD)
        cloud.add_flavor("big-pair", root_gb=2, ephemeral_gb=2, swap_mb=8, specs=SPREAD)
        cloud.add_flavor("bare", root_gb=1, specs=SPREAD)
        cloud.add_flavor("plain", root_gb=1, ephemeral_gb=2)
        yield cloud
        cloud.assert_sound()


@pytest.fixture
def cloud(shared):
    """After each test, deleting the servers must leave no file anywhere."""
    use(shared, "qcow2", "ssh")
    yield shared
    shared.tools.before_copy = lambda target: None
    for server in shared.settle():
        shared.delete(server)
        assert not [p for h in shared.hosts.values() for p in h.leftovers(server)]

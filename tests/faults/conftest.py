"""Tests that break the cloud of `tools/stack/ctl faults` while it is in use."""

import pytest

from tests.faults.load import Load
from tools.stack.cloud import Cloud

FLEET = {
    "DEFAULT": {"executor_thread_pool_size": 4},
    # Nova's late check on the host would mend a broken group, and so hide it.
    "workarounds": {"disable_group_policy_check_upcall": True},
}


@pytest.fixture(scope="session")
def cloud():
    cloud = Cloud.attach()
    if not (fleet := cloud.controller.service("fleet")).running:
        fleet.start(FLEET)
    return cloud


@pytest.fixture
def load(cloud):
    load = Load(cloud.connect())
    yield load
    load.close()

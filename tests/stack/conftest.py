"""Tests of real guests on the cloud that tools/stack starts."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.stack.lab import Lab
from tools.stack.cloud import Cloud

#: Enough to keep two cores busy while others wait, and few enough for the drives.
AT_ONCE = 3

_OUTCOME = pytest.StashKey()


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "overlap: runs at the same time as the tests that have this mark, the same "
        "module and the same back end. It takes only `lab`, and leaves the hosts "
        "as they are.",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run overlapping tests when the first is due; each then reports its outcome."""
    if not pyfuncitem.get_closest_marker("overlap"):
        return None
    if _OUTCOME not in pyfuncitem.stash:
        with ThreadPoolExecutor(AT_ONCE) as pool:
            for item in pyfuncitem.session.items:
                if item.get_closest_marker("overlap") and _alike(item, pyfuncitem):
                    call = pool.submit(item.obj, lab=pyfuncitem.funcargs["lab"])
                    item.stash[_OUTCOME] = call
    pyfuncitem.stash[_OUTCOME].result()
    return True


def _alike(one, other):
    return one.module is other.module and one.callspec.params == other.callspec.params


@pytest.fixture(scope="session")
def cloud():
    lab = Lab(Cloud.attach())
    yield lab
    lab.close()


@pytest.fixture(scope="module")
def lab(cloud, request):
    """The cloud on qcow2, or the back end given, with no ownerless file after."""
    cloud.configure(getattr(request, "param", "qcow2"))
    yield cloud
    files = [path for host in cloud.hosts.values() for path in host.files_on_drives()]
    servers = cloud.compute.get("/servers?all_tenants=1")["servers"]
    assert not [f for f in files if not any(server["id"] in f for server in servers)]

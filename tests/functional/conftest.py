"""Each test gets a cloud of its own, and Placement is audited when it ends."""

import contextlib
import os

import pytest

# First: it settles Nova's concurrency mode before any test module loads Nova.
import nova_diskanti.demo  # noqa: F401

from . import base, caches


def pytest_collection_modifyitems(config, items):
    """With ``SLOW_STRIDE=N``, keep every Nth slow test."""
    slow = [item for item in items if item.get_closest_marker("slow")]
    left_out = set(slow) - set(slow[:: int(os.environ.get("SLOW_STRIDE", 1))])
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session", autouse=True)
def _caches():
    with pytest.MonkeyPatch.context() as monkeypatch:
        caches.install(monkeypatch)
        yield


@pytest.fixture
def start_cloud():
    """Return a function that starts a ``base.Cloud``, for tests that set options."""
    with contextlib.ExitStack() as stack:
        clouds = []

        def start(**kwargs):
            clouds.append(stack.enter_context(base.Cloud(**kwargs)))
            return clouds[-1]

        yield start
        for cloud in clouds:
            cloud.assert_sound()


@pytest.fixture
def cloud(start_cloud):
    """A cloud with our scheduler, default options and no hosts."""
    return start_cloud()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Show the services' log beside a failure."""
    report = yield
    if report.failed and base.Cloud.latest:
        report.sections.append(("Nova's log", base.Cloud.latest.log_digest()))
    return report

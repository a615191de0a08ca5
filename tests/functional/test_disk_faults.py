"""Each operation that touches disks, with each fault, at each step that changes files.

``DISK_FAULT_STRIDE=N`` runs every Nth cell. `make test-matrices` runs them all.
"""

import itertools
import os
import shutil
import traceback
import zlib
from unittest import mock

import futurist
import pytest
from nova.tests.functional.api.client import OpenStackApiException

from nova_diskanti.demo.cloud import IMAGE, wait_for

from . import compute_hosts
from .audit_steps import audit
from .base import SPREAD
from .claims import held
from .compute_steps import finish, use
from .disk_faults import SOURCE_GONE, TARGET_GONE, Injector
from .disk_operations import OPERATIONS

pytestmark = pytest.mark.slow

STRIDE = int(os.environ.get("DISK_FAULT_STRIDE", 100))


@pytest.fixture(scope="module")
def few_threads():
    """A pool adds a thread for each call, and hundreds of idle ones halve the speed."""
    grow = futurist.ThreadPoolExecutor._maybe_spin_up

    def grow_if_busy(pool):
        # A thread counts as idle for a moment after it has taken work.
        return pool.get_num_idle_workers() <= pool.queue_size + 2 and grow(pool)

    with mock.patch.object(futurist.ThreadPoolExecutor, "_maybe_spin_up", grow_if_busy):
        yield


@pytest.fixture(scope="module")
def cloud(tmp_path_factory, few_threads):
    with compute_hosts.Cloud(tmp_path_factory.mktemp("hosts")) as cloud:
        two = SPREAD | {"diskanti:ephemeral_disks": "2"}
        cloud.add_flavor("db", root_gb=1, ephemeral_gb=2, specs=SPREAD)
        cloud.add_flavor("big", root_gb=2, ephemeral_gb=2, swap_mb=8, specs=SPREAD)
        cloud.add_flavor("two", root_gb=1, ephemeral_gb=2, specs=two)
        cloud.add_flavor("bare", root_gb=1, specs=SPREAD)
        cloud.add_flavor("plain", root_gb=1, ephemeral_gb=2)
        yield cloud
        cloud.assert_sound()


@pytest.mark.parametrize("name", OPERATIONS)
def test_no_fault_loses_a_disk_or_strands_its_server(cloud, name, record_property):
    operation = OPERATIONS[name]
    use(cloud, *operation.images)
    steps = run(cloud, operation, None, None)
    assert len(steps) > 1
    cells = [
        (fault, at)
        for fault, at in itertools.product(operation.faults, range(len(steps)))
        if steps[at].can_meet(fault)
    ]
    chosen = cells[zlib.crc32(name.encode()) % min(STRIDE, len(cells)) :: STRIDE]
    record_property("cells", len(chosen))
    failures = []
    for fault, at in chosen:
        try:
            run(cloud, operation, fault, at)
        except (AssertionError, OSError, OpenStackApiException):
            failures.append(
                f"{fault} at step {at} ({steps[at]})\n{traceback.format_exc(-2)}"
            )
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)


def run(cloud, operation, fault, at):
    """Run one cell, and return the steps that the operation took."""
    source, target = cloud.hosts["a"], cloud.hosts[operation.target]
    injector = Injector(cloud, source, target, fault, at)
    try:
        with operation.prepared(cloud) as (server, names):
            injector.server = server
            try:
                with injector:
                    injector.before_request()
                    server = injector.server = operation.begin(cloud, server)
                    wait_for(lambda: has_ended(cloud, injector), "the operation", 60)
                    assert injector.struck == bool(fault)
                    if not injector.dead:
                        sweep(cloud, operation)
                    assert_nothing_lost(cloud, operation, injector)
            finally:
                operation.fault_ends(cloud)
            start(cloud, server, operation, names)
            assert_healed(cloud, server)
    finally:
        remove_servers(cloud)
    return injector.steps


def has_ended(cloud, injector):
    if injector.dead:
        return cloud.activity.nova_is_idle()
    return cloud.activity.is_idle() and cloud.runtime.at_rest()


def sweep(cloud, operation=None):
    for name in ("a", "b"):
        if not (operation and operation.action == "evacuate" and name == "a"):
            cloud.hosts[name].sweep()


def assert_nothing_lost(cloud, operation, injector):
    """While the fault lasts, which a lost drive does for good."""
    # Nova shelves the root alone, and Glance then has that.
    if operation.erases or cloud.snapshot_of(injector.server):
        return
    # A drive can die just after its copy was verified, or an hour after.
    if not (injector.after_check and injector.fault in (SOURCE_GONE, TARGET_GONE)):
        assert injector.copies() >= injector.whole


def start(cloud, server, operation, names):
    """Do what the manual says for the state that the server is in."""

    def show():
        return cloud.api.get_server(server["id"])

    wait_for(cloud.activity.is_idle, "the restart")
    if show()["OS-EXT-STS:task_state"]:
        cloud.act(server, "os-resetState", {"state": "error"})
    status = show()["status"]
    if status == "VERIFY_RESIZE":
        finish(cloud, server, "confirmResize")
    elif status == "RESCUE":
        cloud.act(server, "unrescue")
    elif status.startswith("SHELVED"):
        cloud.act(server, "unshelve")
    elif status == "ERROR" and operation.action == "create":
        return
    elif status == "ERROR" and operation.erases:
        sweep(cloud)
        audit(heal=True)
        cloud.act(server, "rebuild", {"imageRef": IMAGE})
    after = cloud.act(server, "reboot", {"type": "HARD"})
    assert after["status"] == "ACTIVE", after.get("fault")
    assert cloud.host_of(server).is_running(server)
    assert not cloud.last_action(server)["message"]
    if not operation.erases and not cloud.snapshot_of(server):
        cloud.assert_data(server, names)


def assert_healed(cloud, server):
    if cloud.api.get_server(server["id"])["status"] == "ERROR":
        return
    sweep(cloud)
    report = audit(heal=True)
    assert not report.findings, report.text()
    assert not [one for one in report.notes if one.kind == "in-flight"], report.text()
    home = cloud.host_of(server)
    assert home.uuid in held(cloud, server["id"])
    for host in cloud.hosts.values():
        assert host is home or not host.leftovers(server)


def remove_servers(cloud):
    for server in cloud.api.get_servers():
        cloud.delete(server)
        if any(host.leftovers(server) for host in cloud.hosts.values()):
            sweep(cloud)
        left = [path for h in cloud.hosts.values() for path in h.leftovers(server)]
        for path in left:  # Or every later cell would fail on them.
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        assert not left

"""A recovery whose command or nova-compute is killed at each step, and run again.

``DISK_FAULT_STRIDE=N`` runs every Nth step. `make test-matrices` runs them all.
"""

import contextlib
import os
from unittest import mock

import pytest

from nova_diskanti.cloud import host_calls
from nova_diskanti.compute.tasks import Tasks
from nova_diskanti.demo.cloud import wait_for

from . import compute_fixtures, recovery_steps
from .activity import Killed
from .audit_steps import audit
from .disk_faults import KILL, Injector
from .recovery_steps import APPLY, Victim, giving_up, recover, run

pytestmark = pytest.mark.slow
shared, cloud = compute_fixtures.shared, recovery_steps.cloud

STRIDE = int(os.environ.get("DISK_FAULT_STRIDE", 8))
LOST = ["disk", "disk.swap"]


class CommandKiller:
    """Counts the command's requests that change something, and ends it after one."""

    def __init__(self, cloud, at):
        self.steps, self.struck, self._cloud, self._at = [], False, cloud, at

    @contextlib.contextmanager
    def armed(self):
        api, call = self._cloud.admin, host_calls.call
        request = api.request

        def to_nova(service, method, path, body=None, **query):
            answer = request(service, method, path, body, **query)
            return self._step(*body, answer) if body else answer

        def to_host(context, host, target, method, **arguments):
            answer = call(context, host, target, method, **arguments)
            # The last of these is one host's call to another, and not the command's.
            reads = "inspect", "check", "require"
            return answer if method in reads else self._step(method, answer)

        with (
            mock.patch.object(api, "request", to_nova),
            mock.patch.object(host_calls, "call", to_host),
        ):
            yield

    def _step(self, name, answer):
        self.steps.append(name)
        if len(self.steps) - 1 == self._at:
            self.struck = True
            raise Killed
        return answer


class ServiceKiller(Injector):
    def __init__(self, cloud, at):
        super().__init__(cloud, cloud.hosts["a"], cloud.hosts["b"], KILL, at)

    @contextlib.contextmanager
    def armed(self):
        api, release = self.cloud.admin, Tasks.release
        request = api.request

        def to_nova(*args, **query):
            # In place of the minute after which Nova shows the host as down.
            if self.dead:
                raise Killed
            return request(*args, **query)

        with (
            self,
            mock.patch.object(api, "request", to_nova),
            mock.patch.object(Tasks, "release", lambda *a: self.dead or release(*a)),
        ):
            yield
            wait_for(self.cloud.activity.nova_is_idle, "Nova to be idle")


@pytest.mark.parametrize("home", ["a", "b"], ids=["in place", "on another host"])
@pytest.mark.parametrize("kind", [CommandKiller, ServiceKiller])
def test_a_second_run_finishes_and_replaces_no_disk_twice(cloud, kind, home):
    steps = interrupt(cloud, kind(cloud, None), home)
    assert len(steps) >= 5
    for at in range(len(steps))[min(STRIDE, len(steps)) // 2 :: STRIDE]:
        print("Killed at", at, steps[at])
        interrupt(cloud, killer := kind(cloud, at), home)
        assert killer.struck


@contextlib.contextmanager
def pulled(host, mount):
    """Also take the mount point away, without which nova-compute would not start."""
    away = mount.rename(host.root / "away")
    try:
        yield
    finally:
        away.rename(mount)
        host.tick()


def interrupt(cloud, killer, home):
    one = Victim(cloud, "pair")
    mount = one.mount("disk")
    flags = *giving_up(mount), *APPLY
    with pulled(one.host, mount), one.host.filled(*one.spares * (home == "b")):
        with killer.armed(), contextlib.suppress(Killed):
            run(*flags, status=None)
        wait_for(cloud.activity.is_idle, "the restart")
        if one.show()["OS-EXT-STS:task_state"]:
            # As doc/compute.rst says of a migration that no service is working on.
            assert home == "b"
            cloud.act(one.server, "os-resetState", {"state": "error"})
        recover(*flags)
        assert recover(*flags) == {}
    if home == "b":
        audit(heal=True)
    one.assert_recovered(LOST, host=home)
    assert {found.kind for found in audit().findings} == {"orphaned-file"}
    assert not list((one.host.instances / "_diskanti/recoveries").iterdir())
    recovery_steps.clear(cloud)
    return killer.steps

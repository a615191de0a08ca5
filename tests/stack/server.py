"""A server, and what a user can do to it through the compute API."""

import openstack.exceptions
import pytest

from tests.stack import console
from tests.stack.host import INSTANCES
from tests.stack.waiting import eventually


class Server:
    def __init__(self, lab, server_id):
        self.lab = lab
        self.id = server_id
        self.url = f"/servers/{server_id}"
        #: Where it was when it last came to rest; None if on no host.
        self.host = None
        self._seen = set()

    def show(self):
        return self.lab.compute.get(self.url)["server"]

    def begin(self, action, arguments=None):
        return self.lab.compute.call("POST", f"{self.url}/action", {action: arguments})

    def do(self, action, arguments=None, status="ACTIVE"):
        """Do something that sets a task state, and wait until it is done."""
        reply = self.begin(action, arguments)
        self.wait(status)
        return reply

    def settle(self, passing=()):
        """Wait until the server has no task and no ``passing`` status. Return it."""

        def at_rest():
            server = self.show()
            assert not server["OS-EXT-STS:task_state"]
            assert server["status"] not in ("BUILD", *passing)
            # Nova gives up the host of a shelved server last of all.
            if server["status"] == "SHELVED_OFFLOADED":
                assert not server["OS-EXT-SRV-ATTR:host"]
            return server

        server = eventually(at_rest)
        self.host = self.lab.hosts.get(server["OS-EXT-SRV-ATTR:host"])
        return server

    def wait(self, status="ACTIVE", passing=()):
        server = self.settle(passing)
        assert server["status"] == status, (self.id, server.get("fault"))

    def confirm(self):
        self.begin("confirmResize")
        self.wait(passing=["VERIFY_RESIZE"])

    def begin_live_migration(self):
        def recorded():
            assert len(self.migrations()) > before

        target, before = self.lab.other(self.host), len(self.migrations())
        self.begin("os-migrateLive", {"host": target.name, "block_migration": True})
        eventually(recorded)
        return target

    def migrations(self):
        """Return its migrations, the latest last."""
        found = self.lab.compute.get(f"/os-migrations?instance_uuid={self.id}")
        return sorted(found["migrations"], key=lambda migration: migration["id"])

    def wait_for_migration(self, *statuses):
        def reached():
            # The conductor makes the record after the API has answered.
            found = self.migrations()
            assert found
            latest = found[-1]
            if latest["status"] in {"error", "failed", "completed"} - set(statuses):
                pytest.fail(f"The migration ended otherwise: {latest}")
            assert latest["status"] in statuses
            return latest

        return eventually(reached)

    def next_report(self):
        """Wait for the guest to print a report that has not been read yet."""

        def first_new(output):
            new = [r for r in console.reports(output) if r.id not in self._seen]
            assert new, f"the console of {self.id} ends with {output[-500:]!r}"
            return new[0]

        # Asking the API all the while would take a core from the guests.
        log = self.host.node.path(f"{INSTANCES}/{self.id}/console.log")
        eventually(lambda: first_new(log.read_text("latin-1")), interval=0.1)
        report = first_new(self.begin("os-getConsoleOutput", {})["output"])
        self._seen.add(report.id)
        return report

    def delete(self):
        def gone():
            try:
                server = self.show()
            except openstack.exceptions.NotFoundException:
                return
            raise AssertionError(f"{self.id} is still {server['status']}")

        self.lab.compute.call("DELETE", self.url)
        eventually(gone)
        self.host = None

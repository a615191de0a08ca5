"""The embedded cloud, with what tests need on top of it."""

import contextlib
import os
import threading

from nova import rpc
from nova.scheduler import rpcapi

from nova_diskanti.cloud import drives
from nova_diskanti.demo import cloud as embedded
from nova_diskanti.demo.hypervisor import Hardware, drive_name
from nova_diskanti.scheduler.manager import DiskantiManager

from . import invariants

SPREAD = {"diskanti:policy": "spread"}
#: The mapping that has to come first when a server lists its disks.
ROOT = {
    "source_type": "image",
    "destination_type": "local",
    "uuid": embedded.IMAGE,
    "boot_index": 0,
}


def blank(size, **fields):
    """The mapping of an empty local disk."""
    return {
        "source_type": "blank",
        "destination_type": "local",
        "boot_index": -1,
        "volume_size": size,
        **fields,
    }


def host_of(server):
    """The host of a server that must be running."""
    assert server["status"] in ("ACTIVE", "VERIFY_RESIZE"), server.get("fault")
    return server["OS-EXT-SRV-ATTR:host"]


def refused(server):
    """Whether the scheduler found no host for a server."""
    return server["status"] == "ERROR" and "No valid host" in server["fault"]["message"]


class Cloud(embedded.EmbeddedCloud):
    latest = None

    def __enter__(self):
        super().__enter__()
        if os.environ.get("DISKANTI_ON_COPY") and self._manager == embedded.DISKANTI:
            self._plan_on_copy()
        Cloud.latest = self
        #: Each answer of the scheduler: per instance, its host and the alternates.
        self.selections = []
        select = rpcapi.SchedulerAPI.select_destinations

        def record(*args, **kwargs):
            answer = select(*args, **kwargs)
            self.selections += map(list, answer)  # The conductor pops from its own.
            return answer

        self.runtime.stub_out(
            "nova.scheduler.rpcapi.SchedulerAPI.select_destinations", record
        )
        return self

    def take_over_refreshes(self):
        """End the thread that refreshes the copy, and return the refresher."""
        refresher = self.scheduler.manager.refresher
        refresher.stop()
        refresher._thread.join()
        refresher._stopping.clear()
        return refresher

    def _plan_on_copy(self):
        """Have a cloud of any size use a copy, refreshed as each burst begins."""
        self.take_over_refreshes()
        self.configure({"diskanti": {"copy_min_hosts": 1, "copy_refresh_load": 1}})
        real, lock, callers = DiskantiManager._claim_destinations, threading.Lock(), []

        def refresh_first(*args):
            with lock:
                if not callers:
                    # The test may have restarted the scheduler.
                    self.take_over_refreshes().refresh()
                callers.append(None)
            try:
                return real(*args)
            finally:
                callers.pop()

        self.runtime.stub_out(f"{embedded.DISKANTI}._claim_destinations", refresh_first)

    def host(
        self,
        name,
        drives=(100, 100, 100),
        vcpus=8,
        cost=None,
        cell="cell1",
        classes=(),
    ):
        """Add a host with 4 GB of RAM per vCPU: see Hardware for ``classes``."""
        hardware = Hardware(vcpus, vcpus * 4096, tuple(drives), classes=tuple(classes))
        self.add_host(name, hardware, cell)
        if cost is not None:
            self.add_aggregate(f"cost-{name}", [name], {"diskanti:cost": str(cost)})

    def rack(self, name, *hosts):
        return self.add_aggregate(f"rack-{name}", hosts, {"diskanti:rack": name})

    def zone(self, name, *hosts):
        return self.add_aggregate(f"zone-{name}", hosts, {"availability_zone": name})

    def set_class(self, host, index, name):
        """Give a drive another class, in Placement alone."""
        uuid = self.provider(drive_name(host, index))["uuid"]
        path, trait = f"/resource_providers/{uuid}/traits", drives.class_trait(name)
        self.placement_put(f"/traits/{trait}", None)
        body = self.placement_get(path)
        others = [one for one in body["traits"] if not drives.drive_class([one])]
        self.placement_put(path, body | {"traits": [*others, trait]})

    def batch(self, *requests):
        """Like ``burst``, but sure to be one batch of the scheduler."""
        size = sum(request.get("max_count", 1) for request in requests)
        options = {"batch_window": 30, "batch_quiet_time": 30, "max_batch_size": size}
        self.configure({"diskanti": options})
        try:
            return self.burst(requests)
        finally:
            self.runtime.reset_flags(*options, group="diskanti")

    def act(self, server, action, body=None):
        """Run a server action to its end and return the server."""
        self.api.post_server_action(server["id"], {action: body})

        def done():
            self.settle()
            now = self.api.get_server(server["id"])
            return None if now["OS-EXT-STS:task_state"] else now

        return embedded.wait_for(done, f"{action} to end")

    def built(self, server_id):
        """Wait for one server's build, while others may be migrating."""

        def done():
            server = self.api.get_server(server_id)
            return None if server["status"] == "BUILD" else server

        return embedded.wait_for(done, "a build to end")

    def delete(self, server):
        self.api.delete_server(server["id"])
        self.settle()

    def sizes(self, server):
        """The GB that a server holds on each of its drives, smallest first."""
        return sorted(self.drives(server["id"]).values())

    def provider(self, name):
        return next(p for p in self.providers().values() if p["name"] == name)

    def placement_put(self, path, body):
        response = self.placement.put(path, body, version=embedded.PLACEMENT_VERSION)
        assert response.status < 300, response

    def add_trait(self, provider_name, trait):
        self.placement_put(f"/traits/{trait}", None)
        path = f"/resource_providers/{self.provider(provider_name)['uuid']}/traits"
        body = self.placement_get(path)
        self.placement_put(path, {**body, "traits": [*body["traits"], trait]})

    def set_service(self, host, **fields):
        """Change a compute service: ``status`` or ``forced_down``."""
        (service,) = self.api.get_services(host=host, binary="nova-compute")
        self.api.put_service(service["id"], fields)

    def notifications(self, prefix):
        """The versioned and legacy notifications of a kind, as (type, payload)."""
        sent = [
            (n["event_type"], n["payload"])
            for n in rpc.NOTIFIER.versioned_notifications
        ] + [(n.event_type, n.payload) for n in rpc.LEGACY_NOTIFIER.notifications]
        return [(kind, payload) for kind, payload in sent if kind.startswith(prefix)]

    def assert_sound(self, grace=3):
        """Assert the invariants. Nova frees some claims just after it reports done."""
        assert "Planning on the copy of the cloud failed" not in self.log
        with contextlib.suppress(TimeoutError):
            embedded.wait_for(
                lambda: not invariants.violations(self), "", timeout=grace
            )
            return
        assert not (found := invariants.violations(self)), "\n".join(found)

    def log_digest(self):
        """The log without the lines of every HTTP request."""
        lines = [line for line in self.log.splitlines() if "requestlog]" not in line]
        return "\n".join(lines[-150:])

"""The cloud under test, and what the tests make in it."""

import contextlib
import functools
import uuid

from tests.stack import shapes
from tests.stack.api import Placement, Service
from tests.stack.guest import Guest
from tests.stack.host import Host
from tests.stack.waiting import together


class Lab:
    """Two hosts, of which one copies disks with ssh and the other with rsync."""

    def __init__(self, cloud):
        connection = cloud.connect()
        # From 2.95 on, an evacuated server is left stopped.
        self.compute = Service(connection.compute, "2.94")
        self.placement = Placement(connection.placement, "1.36")
        self.images = connection.image
        self.image = self.images.find_image("guest", ignore_missing=False).id
        self.hosts = {name: Host(name, node) for name, node in cloud.computes.items()}
        self.ssh_host, self.rsync_host = self.hosts.values()
        self.images_type = "qcow2"
        self._undo = contextlib.ExitStack()
        self._undo.callback(self._reset)
        for host in self.hosts.values():
            self.placement.set_trait(host.name, host.trait)
            self._undo.callback(self.placement.set_trait, host.name, host.trait, False)

    def close(self):
        self._undo.close()

    def other(self, host):
        return self.rsync_host if host is self.ssh_host else self.ssh_host

    def configure(self, images_type):
        """Restart the compute services that do not have this back end already."""
        self.images_type = images_type
        # Nova's default is qcow2; leaving it unsaid saves a restart.
        options = {} if images_type == "qcow2" else {"images_type": images_type}
        rsync = options | {"remote_filesystem_transport": "rsync"}
        together(
            lambda: self.ssh_host.configure({"libvirt": options} if options else {}),
            lambda: self.rsync_host.configure({"libvirt": rsync}),
        )

    def _reset(self):
        together(*(functools.partial(h.configure, {}) for h in self.hosts.values()))

    def flavor(self, shape, host=None):
        """Make a flavor. A resize cannot name its host, so a flavor can."""
        body = {
            "name": f"test-{uuid.uuid4()}",
            "vcpus": 1,
            "ram": 128,
            "disk": shape.root_gb,
            "OS-FLV-EXT-DATA:ephemeral": shape.ephemeral_gb,
            "swap": shapes.SWAP_MB,
        }
        flavor = self.compute.call("POST", "/flavors", {"flavor": body})["flavor"]["id"]
        self._undo.callback(self.compute.call, "DELETE", f"/flavors/{flavor}")
        specs = shape.extra_specs | (
            {f"trait:{host.trait}": "required"} if host else {}
        )
        self.compute.call(
            "POST", f"/flavors/{flavor}/os-extra_specs", {"extra_specs": specs}
        )
        return flavor

    @contextlib.contextmanager
    def create(self, host=None, shape=shapes.SPREAD, **fields):
        """Ask for a server. Afterwards delete it, and check that nothing is left."""
        body = {
            "name": "test",
            "flavorRef": self.flavor(shape),
            "imageRef": self.image,
            "networks": "none",
            **({"host": host.name} if host else {}),
            **fields,
        }
        server = self.compute.call("POST", "/servers", {"server": body})["server"]
        guest = Guest(self, server["id"], shape)
        try:
            yield guest
        finally:
            guest.delete()
        guest.check_nothing_left()

    @contextlib.contextmanager
    def boot(self, host=None, shape=shapes.SPREAD, stamps=(), **fields):
        """As create(), but give a guest that is up and has passed every check."""
        with self.create(host, shape, **fields) as guest:
            guest.stamps.update(stamps)
            guest.wait()
            assert host in (None, guest.host)
            guest.check(booted=True)
            yield guest

"""Concurrent clients that ask for servers of mixed flavors, some in groups."""

import random
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

from tests.stack.api import Placement, Service

CLIENTS = 8
GROUP_SIZE = 5
#: vCPUs, and the GB of each disk. Drives run out before vCPUs do.
FLAVORS = {
    "plain": (1, [40]),
    "web": (1, [20, 60]),
    "db": (2, [20, 100, 100]),
    "wide": (2, [40, 60, 60, 60]),
}


class Load:
    def __init__(self, connection):
        self.compute = Service(connection.compute, "2.94")
        self.placement = Placement(connection.placement, "1.36")
        self.groups = []
        self._name = uuid.uuid4().hex[:8]
        self._image = connection.image.find_image("guest", ignore_missing=False).id
        self._pool = ThreadPoolExecutor(CLIENTS)
        self._random = random.Random(0)
        self._calls = []
        self._topped_up = 0
        for name, (vcpus, disks) in FLAVORS.items():
            self._add_flavor(f"{self._name}-{name}", vcpus, disks)

    def close(self):
        self._pool.shutdown(cancel_futures=True)

    def _add_flavor(self, name, vcpus, disks):
        root, *data = disks
        body = {"id": name, "name": name, "vcpus": vcpus, "ram": 2048, "disk": root}
        body["OS-FLV-EXT-DATA:ephemeral"] = sum(data)
        self.compute.call("POST", "/flavors", {"flavor": body})
        if data:
            specs = {"diskanti:policy": "spread", "diskanti:ephemeral_disks": len(data)}
            path = f"/flavors/{name}/os-extra_specs"
            self.compute.call("POST", path, {"extra_specs": specs})

    def send(self, count):
        """Start the requests. A group's members go together, so that they race."""
        for _ in range(count):
            turn = len(self._calls) % (3 * GROUP_SIZE)
            if turn == 0:
                body = {"server_group": {"name": self._name, "policy": "anti-affinity"}}
                made = self.compute.call("POST", "/os-server-groups", body)
                self.groups.append(made["server_group"]["id"])
            hints = {"group": self.groups[-1]} if turn < GROUP_SIZE else {}
            flavor = self._random.choice(list(FLAVORS))
            self._calls.append(self._pool.submit(self._create, flavor, hints))

    def keep_up(self):
        """Send a trickle once all are sent, so that a fault has work to strike."""
        if self._calls[-1].done() and time.monotonic() > self._topped_up + 3:
            self._topped_up = time.monotonic()
            self.send(1)

    def _create(self, flavor, hints):
        server = {
            "name": f"{self._name}-{flavor}",
            "flavorRef": f"{self._name}-{flavor}",
            "imageRef": self._image,
            "networks": "none",
        }
        body = {"server": server, "os:scheduler_hints": hints}
        return self.compute.call("POST", "/servers", body)["server"]["id"]

    def accepted(self):
        """Wait until the API has accepted every request, and return their IDs."""
        return {call.result() for call in self._calls}

    def building(self, limit=1000):
        path = f"/servers?name={self._name}&status=BUILD&limit={limit}"
        found = self.compute.get(path)["servers"]
        return [server["id"] for server in found]

    def servers(self):
        """Return every server that was asked for, by ID."""
        path = f"/servers/detail?name={self._name}&limit=50"
        found, page = {}, ""
        while listed := self.compute.get(path + page)["servers"]:
            found.update({server["id"]: server for server in listed})
            page = f"&marker={listed[-1]['id']}"
        assert found.keys() == self.accepted()
        return found


def disks_of(server):
    return sorted(FLAVORS[server["name"].partition("-")[2]][1])

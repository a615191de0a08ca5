"""One cloud with a little of everything, and the rules that must always hold on it.

It has two cells, two zones, hosts with drives, plain file hosts, rbd hosts, a GPU host,
pinned CPUs, volume-backed servers, and an operator's own filter and weigher. Costs are
set so that the cheapest move is usually one that a rule forbids.
"""

from collections import Counter
from concurrent import futures
from typing import NamedTuple

from nova.tests import fixtures as nova_fixtures

from nova_diskanti.cloud import drives
from nova_diskanti.demo import cloud as embedded

from . import mixed_hosts, mixed_rules, stock
from .base import SPREAD, host_of
from .passes import Site


class Host(NamedTuple):
    cell: str
    zone: str
    cost: int
    #: "drives", or the image back end of a host without them.
    storage: str
    gpus: int = 0
    pcpus: int = 0
    #: What the operator's filter and weigher read.
    licensed: bool = False
    rating: int = 1

    @property
    def back_end(self):
        return "qcow2" if self.storage == "drives" else self.storage


HOSTS = {
    "gpu": Host("cell1", "east", 1, "drives", gpus=2, pcpus=4),
    "worn": Host("cell1", "east", 2, "drives", pcpus=4, licensed=True, rating=0),
    "drives-1": Host("cell1", "east", 30, "drives", pcpus=4),
    "drives-2": Host("cell1", "east", 40, "drives", pcpus=4, licensed=True),
    "files-1": Host("cell1", "east", 50, "qcow2", licensed=True),
    "ceph-1": Host("cell1", "east", 10, "rbd"),
    "ceph-2": Host("cell1", "east", 60, "rbd"),
    "drives-3": Host("cell1", "west", 3, "drives", pcpus=4, licensed=True),
    "drives-4": Host("cell2", "west", 20, "drives"),
    "files-2": Host("cell2", "west", 70, "qcow2"),
    "ceph-3": Host("cell2", "west", 4, "rbd"),
}

#: Each also exists with ``-large`` after its name, and a root of twice the size.
FLAVORS = {
    "web": {},
    "db": {"ephemeral_gb": 40, "specs": SPREAD | {"diskanti:ephemeral_disks": "2"}},
    "erp": {"specs": mixed_rules.LICENSED},
    "pinned": {"vcpus": 2, "specs": {"hw:cpu_policy": "dedicated"}},
    "cuda": {"specs": mixed_hosts.ONE_GPU},
}


class Server(NamedTuple):
    flavor: str
    #: Where it is built. It asks for that host's zone.
    host: str
    volume: str | None = None


_CINDER = nova_fixtures.CinderFixture
SERVERS = {
    "db": Server("db", "drives-1"),
    "pinned": Server("pinned", "drives-1"),
    "erp": Server("erp", "files-1"),
    "on-ceph": Server("web", "ceph-2"),
    "on-volume": Server("web", "ceph-2", _CINDER.IMAGE_BACKED_VOL),
    "cuda": Server("cuda", "gpu"),
    "west": Server("web", "files-2"),
    "west-on-volume": Server("web", "drives-4", _CINDER.IMAGE_BACKED_VOL_QUIESCE),
}


def start(start_cloud, scheduler=embedded.DISKANTI):
    """Start the cloud with every host and flavor. ``populate`` adds the servers."""
    options = stock.documented()
    options["available_filters"].append(mixed_rules.FILTER)
    options["enabled_filters"] += [
        "NUMATopologyFilter",
        "PciPassthroughFilter",
        mixed_rules.LicenceFilter.__name__,
    ]
    options["weight_classes"].append(mixed_rules.WEIGHER)
    config = {
        "DEFAULT": {"allow_resize_to_same_host": False},
        "diskanti": {"default_images_type": "qcow2"},
        "filter_scheduler": options,
        "pci": mixed_hosts.PCI_CONFIG,
    }
    return MixedCloud(start_cloud(scheduler=scheduler, config=config, cells=2))


class MixedCloud:
    """Servers go by name. Each step waits for its end, and checks every rule."""

    def __init__(self, cloud):
        self.cloud = cloud
        #: As the compute API showed them at the last check.
        self.servers = {}
        #: The zone that each server asked for.
        self._zones = {}
        for name, host in HOSTS.items():
            _add_host(cloud, name, host)
        for zone in ("east", "west"):
            names = [name for name, host in HOSTS.items() if host.zone == zone]
            cloud.add_aggregate(zone, names, {"availability_zone": zone})
        self._providers = {u: one["name"] for u, one in cloud.providers().items()}
        self.site = Site(cloud)
        # Polling two cells more often takes the CPU from the moves.
        self.site.configure(poll_interval=0.5)
        for flavor in cloud.api.get_flavors():
            cloud.api.delete_flavor(flavor["id"])
        for name, shape in FLAVORS.items():
            cloud.add_flavor(name, root_gb=10, **shape)
            cloud.add_flavor(f"{name}-large", root_gb=20, **shape)

    def populate(self):
        self.boot(
            *(
                request(name, one.flavor, HOSTS[one.host].zone, one.volume)
                | {"host": one.host}
                for name, one in SERVERS.items()
            )
        )
        return self

    def boot(self, *requests):
        """Build servers at once, and return their hosts."""
        self._zones |= {one["name"]: one["availability_zone"] for one in requests}
        hosts = [host_of(server) for server in self.cloud.burst(requests)]
        self.check()
        return hosts

    def act(self, action, names, body=None, status="ACTIVE"):
        """Run an action on servers at once, and return where all servers then are.

        ``body`` may be a function of the server.
        """

        def post(name):
            server = self.servers[name]
            given = body(server) if callable(body) else body
            self.cloud.api.post_server_action(server["id"], {action: given})

        with futures.ThreadPoolExecutor(len(names)) as pool:
            list(pool.map(post, names))

        def lagging():
            now = {server["name"]: server["status"] for server in self.cloud.settle()}
            return {name: now[name] for name in names if now[name] != status}

        try:
            embedded.wait_for(lambda: not lagging(), action, timeout=60)
        except TimeoutError:
            assert not lagging(), action
        return self.check()

    def check(self):
        """Assert the claims and the operator's rules, and return each server's host.

        The weighers' rules are among them, so there must be room on other hosts.
        """
        self.cloud.assert_sound(grace=30)
        self.servers = {server["name"]: server for server in self.cloud.settle()}
        where = {name: s["OS-EXT-SRV-ATTR:host"] for name, s in self.servers.items()}
        for name, server in self.servers.items():
            if host := HOSTS.get(where[name]):
                flavor = server["flavor"]["original_name"].removesuffix("-large")
                assert host.zone == self._zones[name], name
                assert host.licensed or flavor != "erp", name
                assert host.rating and bool(host.gpus) == (flavor == "cuda"), name
                self._check_claim(server, where[name])
        self._check_back_ends()
        return where

    def _check_claim(self, server, host):
        flavor = server["flavor"]
        sizes = [
            flavor["disk"] * bool(server["image"]),
            *[flavor["ephemeral"] // 2] * 2,
        ]
        pinned = "hw:cpu_policy" in flavor["extra_specs"]
        wanted = Counter(MEMORY_MB=flavor["ram"], DISK_GB=sum(sizes))
        wanted["PCPU" if pinned else "VCPU"] = flavor["vcpus"]
        claim = self.cloud.placement_get(f"/allocations/{server['id']}")["allocations"]
        held = {self._providers[uuid]: one["resources"] for uuid, one in claim.items()}
        assert held[host] == +wanted, server["name"]
        gb_by_drive = [
            resources[drives.RESOURCE_CLASS]
            for name, resources in held.items()
            if drives.drive_id(host, name)
        ]
        on_drives = filter(None, sizes) if HOSTS[host].storage == "drives" else ()
        assert sorted(gb_by_drive) == sorted(on_drives), server["name"]

    def _check_back_ends(self):
        """No move, finished or not, has taken local disks to another back end."""
        with_disks = {one["id"] for one in self.servers.values() if one["image"]}
        for move in self.cloud.api.get_migrations():
            if move["instance_uuid"] in with_disks and move["dest_compute"]:
                source = HOSTS[move["source_compute"]].back_end
                lost = move["migration_type"] == "evacuation" and source != "rbd"
                assert lost or HOSTS[move["dest_compute"]].back_end == source, move


def request(name, flavor, zone, volume=None):
    """Return what ``boot`` takes for one server."""
    fields = {"name": name, "flavor": flavor, "availability_zone": zone}
    if volume:
        root = {"source_type": "volume", "destination_type": "volume", "uuid": volume}
        fields |= {
            "imageRef": "",
            "block_device_mapping_v2": [root | {"boot_index": 0}],
        }
    return fields


def _add_host(cloud, name, host):
    metadata = {"rating": str(host.rating)}
    if host.licensed:
        metadata["licensed"] = "true"
    if host.storage == "rbd":
        metadata["diskanti:images_type"] = "rbd"
    mixed_hosts.add_host(
        cloud,
        name,
        host.cost,
        drives=(200, 200, 200) if host.storage == "drives" else (),
        cell=host.cell,
        metadata=metadata,
        gpus=host.gpus,
        pcpus=host.pcpus,
    )

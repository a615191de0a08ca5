"""A cloud in one process, driven through the compute and Placement APIs."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent import futures
from typing import Any, Self, TypeVar
from unittest import mock

from oslo_utils import importutils

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import Api
from nova_diskanti.demo import credentials, hypervisor, runtime

DISKANTI = "nova_diskanti.scheduler.manager.DiskantiManager"
STOCK = "nova.scheduler.manager.SchedulerManager"

#: An image that Nova's stand-in for Glance knows.
IMAGE = "155d900f-4e14-4e4c-a73d-069cbf4541e6"
PLACEMENT_VERSION = "1.39"

Json = dict[str, Any]
#: nova.conf, as values by option by section.
Config = Mapping[str, Mapping[str, Any]]
T = TypeVar("T")

_CONFIG: Config = {
    "DEFAULT": {
        # No overcommit, and nothing reserved: capacity equals the hardware.
        "initial_cpu_allocation_ratio": 1.0,
        "initial_ram_allocation_ratio": 1.0,
        "initial_disk_allocation_ratio": 1.0,
        "reserved_host_memory_mb": 0,
        "max_local_block_devices": -1,
        # No heartbeats: a host is up until it is forced down.
        "report_interval": 0,
        "service_down_time": 10**6,
    },
    "api": {"response_validation": "ignore"},
    "quota": {"driver": "nova.quota.NoopQuotaDriver"},
}


def wait_for(probe: Callable[[], T | None], what: str, timeout: float = 90) -> T:
    """Return the first true value of ``probe``, asking less often as time passes."""
    deadline = time.monotonic() + timeout
    pause = 0.05
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.1, 0.5)
    return found


class EmbeddedCloud:
    """Nova's API, conductor and a scheduler, with Placement, on SQLite.

    Use it as a context manager. Nova's configuration is global, so a process
    runs one cloud at a time.
    """

    def __init__(
        self, scheduler: str = DISKANTI, config: Config | None = None, cells: int = 1
    ) -> None:
        self._manager = scheduler
        self._config = config or {}
        self._stack = contextlib.ExitStack()
        self._until_teardown = contextlib.ExitStack()
        self.runtime = runtime.Runtime(cells, self._stack)
        self.hypervisors: dict[str, hypervisor.FakeHypervisor] = {}

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._until_teardown.close()
        self._stack.close()

    def _start(self) -> None:
        self.runtime.start()
        importutils.import_class(self._manager)  # It registers its options.
        self.configure(_CONFIG)
        self.configure(self._config)
        self.api = self.runtime.start_api()
        self.placement = self.runtime.placement.api
        self.runtime.start_service("conductor")
        self.scheduler = self.runtime.start_service("scheduler", manager=self._manager)
        self._until_teardown.enter_context(runtime.quiet_workers())

    def configure(self, config: Config) -> None:
        """Set options, for as long as the cloud runs."""
        for section, values in config.items():
            group = None if section == "DEFAULT" else section
            self.runtime.flags(group=group, **values)

    def configure_placement(self, config: Config) -> None:
        """Set options of placement.conf."""
        for section, values in config.items():
            self.runtime.placement.conf_fixture.config(group=section, **values)

    @functools.cached_property
    def admin(self) -> Api:
        """The public APIs. From its first use, commands find this cloud too."""
        project_id, url = self.api.project_id, self.runtime.placement.endpoint
        self._until_teardown.enter_context(credentials.administrator(project_id, url))
        return Api(credentials.CLOUD)

    @property
    def log(self) -> str:
        """What every service has logged so far."""
        return str(self.runtime.stdlog.logger.output)

    def add_host(
        self,
        name: str,
        hardware: hypervisor.Hardware,
        cell: str = "cell1",
        builds: bool = True,
        driver: Callable[..., hypervisor.FakeHypervisor] = hypervisor.FakeHypervisor,
    ) -> None:
        """Start a nova-compute service on a fake hypervisor.

        Each running service polls the message bus, which a thousand cannot. With
        ``builds=False`` it reports its resources and stops. The scheduler still
        sees a host that is up, but servers sent there stay in ``BUILD``.
        """

        def load(virtapi: Any, _name: str | None = None) -> hypervisor.FakeHypervisor:
            self.hypervisors[name] = driver(virtapi, hardware)
            return self.hypervisors[name]

        with mock.patch("nova.virt.driver.load_compute_driver", load):
            service = self.runtime._start_compute(name, cell_name=cell)
        if not builds:
            service.stop()

    def add_aggregate(
        self, name: str, hosts: Iterable[str], metadata: Mapping[str, str]
    ) -> Json:
        """Create a host aggregate; ``availability_zone`` makes it a zone."""
        aggregate: Json = self.api.post_aggregate({"aggregate": {"name": name}})
        action = {"set_metadata": {"metadata": dict(metadata)}}
        self.api.post_aggregate_action(aggregate["id"], action)
        for host in hosts:
            self.api.add_host_to_aggregate(aggregate["id"], host)
        return aggregate

    def add_flavor(
        self,
        name: str,
        vcpus: int = 1,
        ram_mb: int = 1024,
        root_gb: int = 10,
        ephemeral_gb: int = 0,
        swap_mb: int = 0,
        specs: Mapping[str, str] | None = None,
    ) -> str:
        """Create a flavor and return its ID, which is its name."""
        flavor = {
            "id": name,
            "name": name,
            "vcpus": vcpus,
            "ram": ram_mb,
            "disk": root_gb,
            "OS-FLV-EXT-DATA:ephemeral": ephemeral_gb,
            "swap": swap_mb,
        }
        self.api.post_flavor({"flavor": flavor})
        if specs:
            self.api.post_extra_spec(name, {"extra_specs": dict(specs)})
        return name

    def create(self, flavor: str, hints: Json | None = None, **fields: Any) -> str:
        """Ask for a server and return its ID at once.

        ``fields`` go into the compute API's ``server`` object as they are.
        """
        server = {"name": flavor, "imageRef": IMAGE, "networks": "none", **fields}
        body: Json = {"server": {"flavorRef": flavor, **server}}
        if hints:
            body["os:scheduler_hints"] = hints
        return str(self.api.api_post("/servers", body).body["server"]["id"])

    def burst(self, requests: Sequence[Json]) -> list[Json]:
        """Send each of ``requests`` to :meth:`create` at the same moment.

        Returns the servers in the same order, each active or failed.
        """
        with futures.ThreadPoolExecutor(len(requests)) as pool:
            ids = list(pool.map(lambda request: self.create(**request), requests))
        servers = {server["id"]: server for server in self.settle()}
        return [servers[server_id] for server_id in ids]

    def boot(self, flavor: str, **fields: Any) -> Json:
        """Create one server and return it, active or failed."""
        return self.burst([{"flavor": flavor, **fields}])[0]

    def settle(self) -> list[Json]:
        """Wait until no server is being built or changed, and return them all."""
        wait_for(self.runtime.at_rest, "the servers' tasks to end")
        return list(self.api.get_servers())

    def placement_get(self, path: str) -> Json:
        """Read from Placement."""
        response = self.placement.get(path, version=PLACEMENT_VERSION)
        if response.status != 200:
            raise LookupError(f"GET {path}: {response}")
        return response.body

    def providers(self) -> dict[str, Json]:
        """Every resource provider, by UUID."""
        listing = self.placement_get("/resource_providers")["resource_providers"]
        return {provider["uuid"]: provider for provider in listing}

    def claims(self, consumer: str) -> dict[str, dict[str, int]]:
        """Return a server's or migration's allocations, by provider name."""
        providers = self.providers()
        held = self.placement_get(f"/allocations/{consumer}")["allocations"]
        return {providers[uuid]["name"]: one["resources"] for uuid, one in held.items()}

    def drives(self, consumer: str) -> dict[tuple[str, int], int]:
        """The GB that a server or migration holds, by host and drive index."""
        return {
            hypervisor.locate(name): resources[drives.RESOURCE_CLASS]
            for name, resources in sorted(self.claims(consumer).items())
            if drives.RESOURCE_CLASS in resources
        }

"""The conductor's side of ``select_destinations``, with no build to follow."""

import contextlib
import logging
import time
import uuid
from collections.abc import Sequence
from concurrent import futures
from typing import Any

import oslo_messaging
from nova import config, context, objects
from nova.scheduler import rpcapi

from benchmarks.service_cloud import Cloud
from benchmarks.service_seed import Size

#: A request spec, and the UUIDs of its instances.
Request = tuple[Any, list[str]]


class Client:
    """Nova's configuration is global, so a process has one client in its life."""

    def __init__(self, cloud: Cloud) -> None:
        config.parse_args([""], default_config_files=[str(cloud.nova_conf)])
        objects.register_all()
        # It warns of a leak when a burst has many calls open.
        logging.getLogger("oslo_messaging").setLevel(logging.ERROR)
        self._context = context.RequestContext("user", "project", is_admin=True)
        self._api = rpcapi.SchedulerAPI()

    def _to(self, scheduler: str) -> Any:
        api = rpcapi.SchedulerAPI()
        api.client = api.client.prepare(server=scheduler)
        return api

    def ping(self, scheduler: str) -> float:
        """Return the seconds that RPC takes for a call that does nothing."""
        client = self._to(scheduler).client.prepare(timeout=2, version="4.3")
        started = time.perf_counter()
        client.call(self._context, "update_aggregates", aggregates=[])
        return time.perf_counter() - started

    def await_start(self, scheduler: str) -> None:
        """Return once a scheduler answers. Calls are lost until its queue exists."""
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            with contextlib.suppress(oslo_messaging.MessagingException):
                self.ping(scheduler)
                return
        raise TimeoutError(f"scheduler {scheduler!r} did not start")

    def report_instances(self, hosts: Sequence[str]) -> None:
        """Do as computes do, or each request would query every host's instances."""

        def report(host: str) -> None:
            two = [objects.Instance(uuid=str(uuid.uuid4())) for _ in range(2)]
            listed = objects.InstanceList(objects=two)
            self._api.update_instance_info(self._context, host, listed)

        with futures.ThreadPoolExecutor(25) as pool:
            list(pool.map(report, hosts))

    def request(self, size: Size, count: int = 1) -> Request:
        """Record what the compute API would, and return the request."""
        flavor = _flavor(size)
        instances = [str(uuid.uuid4()) for _ in range(count)]
        instance = objects.Instance(uuid=instances[0], flavor=flavor)
        objects.BuildRequest(
            self._context,
            instance_uuid=instances[0],
            project_id="project",
            instance=instance,
            block_device_mappings=objects.BlockDeviceMappingList(objects=[]),
        ).create()
        spec = objects.RequestSpec.from_components(
            self._context,
            instances[0],
            {"properties": {}},
            flavor,
            numa_topology=None,
            pci_requests=None,
            filter_properties={},
            instance_group=None,
            availability_zone=None,
        )
        spec.num_instances, spec.is_bfv = count, False
        return spec, instances

    def send(self, scheduler: str, requests: Sequence[Request]) -> float:
        """Send the requests at once, and return the seconds to the last answer."""
        api = self._to(scheduler)

        def select(request: Request) -> None:
            api.select_destinations(self._context, *request, True, True)

        with futures.ThreadPoolExecutor(len(requests)) as pool:
            started = time.perf_counter()
            list(pool.map(select, requests))
            return time.perf_counter() - started


def _flavor(size: Size) -> Any:
    """Stock Nova ignores these extra specs, so it is not asked for drives."""
    root, *data = size.disks_gb
    specs = {"diskanti:policy": "spread", "diskanti:ephemeral_disks": str(len(data))}
    return objects.Flavor(
        name=size.name,
        flavorid=size.name,
        vcpus=size.vcpus,
        memory_mb=size.ram_gb * 1024,
        root_gb=root,
        ephemeral_gb=sum(data),
        swap=0,
        extra_specs=specs if data else {},
    )

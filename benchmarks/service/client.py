"""The conductor's side of ``select_destinations``, with no build to follow."""

import itertools
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import oslo_messaging
from nova import config, context, exception, objects
from nova.scheduler import rpcapi

from benchmarks.service.fleet import PROJECTS, USER, Size

_T = TypeVar("_T")

#: Seconds to wait for a contender that has no time limit.
_ANSWER_SECONDS = 900


class Request(NamedTuple):
    context: Any
    spec: Any
    instances: list[str]


class Answer(NamedTuple):
    """``hosts`` has the host of each instance, and is empty if none was placed."""

    seconds: float
    hosts: dict[str, str]
    #: The type of an exception other than NoValidHost.
    error: str | None = None


class Sent(NamedTuple):
    seconds: float
    answers: list[Answer]
    #: The scheduler may still be working on these.
    unanswered: int


class Client:
    """Nova's configuration is global, so a process has one client in its life."""

    def __init__(self, nova_conf: Path) -> None:
        # These warn of a burst's many open calls, and of the broker's end.
        for name in "oslo.messaging", "oslo_messaging":
            logging.getLogger(name).setLevel(logging.CRITICAL)
        config.parse_args([""], default_config_files=[str(nova_conf)])
        objects.register_all()
        self._contexts = [
            context.RequestContext(USER, project, is_admin=True) for project in PROJECTS
        ]
        self._next_context = itertools.cycle(self._contexts)
        self._api = rpcapi.SchedulerAPI()

    def answers(self, server: str) -> bool:
        """Try a call that does nothing. Calls are lost until the queue exists."""
        client = self._api.client.prepare(server=server, timeout=1, version="4.3")
        try:
            client.call(self._contexts[0], "update_aggregates", aggregates=[])
        except oslo_messaging.MessagingException:
            return False
        return True

    def report_instances(self, hosts: Iterable[str]) -> None:
        """Do as computes do, or each request would query every host's instances."""
        for host in hosts:
            two = [objects.Instance(uuid=str(uuid.uuid4())) for _ in range(2)]
            listed = objects.InstanceList(objects=two)
            self._api.update_instance_info(self._contexts[0], host, listed)

    def request(self, size: Size, count: int = 1) -> Request:
        """Record what the compute API would, and return the request."""
        owner = next(self._next_context)
        flavor = _flavor(size)
        instances = [str(uuid.uuid4()) for _ in range(count)]
        instance = objects.Instance(uuid=instances[0], flavor=flavor)
        objects.BuildRequest(
            owner,
            instance_uuid=instances[0],
            project_id=owner.project_id,
            instance=instance,
            block_device_mappings=objects.BlockDeviceMappingList(objects=[]),
        ).create()
        spec = objects.RequestSpec.from_components(
            owner,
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
        return Request(owner, spec, instances)

    def select(
        self, server: str, request: Request, timeout: float = _ANSWER_SECONDS
    ) -> Answer | None:
        """Return the scheduler's answer, or None if it gave none in time."""
        client = self._api.client.prepare(server=server, version="4.5", timeout=timeout)
        started = time.perf_counter()
        try:
            selections = client.call(
                request.context,
                "select_destinations",
                spec_obj=request.spec,
                instance_uuids=request.instances,
                return_objects=True,
                return_alternates=True,
            )
        except oslo_messaging.MessagingTimeout:
            return None
        except exception.NoValidHost:
            return Answer(time.perf_counter() - started, {})
        except Exception as error:
            # oslo.messaging raises whichever type the scheduler raised.
            return Answer(time.perf_counter() - started, {}, type(error).__name__)
        seconds = time.perf_counter() - started
        hosts = [each[0].service_host for each in selections]
        return Answer(seconds, dict(zip(request.instances, hosts, strict=True)))

    def send(self, server: str, requests: Sequence[Request]) -> Sent:
        """Send the requests at once."""
        started = time.perf_counter()
        calls = [in_thread(self.select, server, one) for one in requests]
        answers = [answer for call in calls if (answer := call.result())]
        return Sent(time.perf_counter() - started, answers, len(calls) - len(answers))


def in_thread(function: Callable[..., _T], *arguments: Any) -> futures.Future[_T]:
    """Call in a daemon thread, as an executor's would delay an interrupted run."""
    future = futures.Future[_T]()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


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

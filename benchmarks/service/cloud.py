"""One seeded cloud: its Placements, and its schedulers as they come and go."""

import contextlib
import itertools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import redis

from benchmarks.service import contenders, fleet, logs, processes, report, seed
from benchmarks.service.client import Client
from benchmarks.service.contenders import OURS, STOCK, TWO
from benchmarks.service.databases import Databases
from benchmarks.service.placement import Placement
from benchmarks.service.processes import Process
from benchmarks.service.servers import Servers

_NOVA_CONF = """\
[DEFAULT]
transport_url = {transport}
rpc_response_timeout = 600
# There are no compute services to send heartbeats.
service_down_time = 1000000
[api_database]
connection = {api}
[database]
connection = {cell}
[oslo_concurrency]
lock_path = {folder}
[oslo_messaging_rabbit]
# Or the queues of ended schedulers would go on collecting the computes' reports.
rabbit_transient_queues_ttl = 5
"""
_SCHEDULER_CONF = """\
[DEFAULT]
host = {server}
[placement]
auth_type = admin_token
token = admin
endpoint = {endpoint}
endpoint_override = {endpoint}
"""
#: Small batches are planned with a forecast, which needs a history of arrivals.
HISTORY = fleet.mixed(60, "history")
_HISTORY_BATCH = 20
#: On more hosts, stock Nova takes so long that a cold start makes no difference.
_PEER_WARM_UP_HOSTS = 1000
_COPY_SECONDS = 300
_IDLE_SECONDS = 60


class Scheduler(NamedTuple):
    """``server`` names its queue, which no earlier process has used."""

    server: str
    process: Process
    placement: Placement


class Cloud:
    def __init__(
        self,
        servers: Servers,
        client: Client,
        hosts: list[fleet.Host],
        placements: dict[bool, Placement],
    ) -> None:
        self.client = client
        self.hosts = hosts
        self._servers = servers
        self._placements = placements
        self._running: dict[str, Scheduler] = {}
        self._numbers = itertools.count(1)

    def placement(self, contender: str) -> Placement:
        return self._placements[contender != STOCK]

    def scheduler(self, name: str) -> Scheduler:
        """Return a contender that is ready to be timed, and start it if need be."""
        if name not in self._running:
            self._start(name)
            self._warm_up(name)
        return self._running[name]

    def is_running(self, name: str) -> bool:
        return name in self._running

    def stop(self, name: str) -> None:
        if scheduler := self._running.pop(name, None):
            scheduler.process.kill()

    def abandon(self, name: str) -> None:
        """End a contender, and the work that it has left with Placement."""
        self.stop(name)
        placement = self.placement(name)
        placement.stop()
        placement.start()
        self.wait_until_idle()

    def wait_until_idle(self) -> None:
        """Wait for the servers, the Placements and every running scheduler."""
        placements = [one.process for one in self._placements.values()]
        schedulers = [one.process for one in self._running.values()]
        _wait_until_idle([*self._servers.processes, *placements, *schedulers])

    def close(self) -> None:
        for name in list(self._running):
            self.stop(name)

    def _start(self, name: str) -> None:
        servers, placement = self._servers, self.placement(name)
        cores = processes.cores()
        if name == TWO:
            # The group would list the last pair until their heartbeats expired.
            with redis.Redis.from_url(servers.coordination) as group_store:
                group_store.flushall()
        server = f"{len(self.hosts)}-{name}-{next(self._numbers)}"
        own = servers.folder / f"{server}.conf"
        own.write_text(
            _SCHEDULER_CONF.format(server=server, endpoint=placement.endpoint)
            + contenders.options(name, len(self.hosts), cores, servers.coordination)
        )
        program = processes.script(contenders.program(name))
        files = [f"--config-file={path}" for path in (_nova_conf(servers), own)]
        process = Process([program, *files], servers.logs / f"{server}.log")
        self._running[name] = Scheduler(server, process, placement)
        process.wait_for("answering", lambda: self.client.answers(server))
        if name in OURS:
            count = contenders.workers(name, cores)
            process.wait_for(
                "logging that its copy of the cloud is whole",
                lambda: logs.ready_processes(process.read_log()) >= count,
                _COPY_SECONDS,
            )
        else:
            # One worker has answered. The others must be listening for the reports.
            self.wait_until_idle()
        self.client.report_instances(host.name for host in self.hosts)
        # Every scheduler gets the reports.
        _wait_until_idle([one.process for one in self._running.values()])

    def _warm_up(self, name: str) -> None:
        server, _, placement = self._running[name]
        if name in OURS:
            starts = range(0, len(HISTORY), _HISTORY_BATCH)
            bursts = [HISTORY[start : start + _HISTORY_BATCH] for start in starts]
        elif len(self.hosts) > _PEER_WARM_UP_HOSTS:
            bursts = []
        else:
            bursts = [HISTORY[: 2 * processes.cores()]]
        for burst in bursts:
            self.client.send(server, [self.client.request(size) for size in burst])
            placement.take_claims()


def connect(servers: Servers, databases: Databases) -> Client:
    """Write the options that all schedulers share, and return a client of them."""
    _nova_conf(servers).write_text(
        _NOVA_CONF.format(
            transport=servers.transport,
            api=databases.url("api"),
            cell=databases.url("cell"),
            folder=servers.folder,
        )
    )
    return Client(_nova_conf(servers))


@contextlib.contextmanager
def running(
    servers: Servers,
    databases: Databases,
    client: Client,
    hosts: int,
    names: Collection[str],
) -> Iterator[Cloud]:
    """Seed new databases, start the Placements that ``names`` need, and undo it all."""
    generated = fleet.generate(hosts)
    with contextlib.ExitStack() as stack:
        api = stack.enter_context(databases.created("api"))
        cell = stack.enter_context(databases.created("cell"))
        seed.write_nova(api, cell, servers.transport, generated)
        placements = {}
        for with_drives in {name != STOCK for name in names}:
            purpose = "placement_drives" if with_drives else "placement_stock"
            url = stack.enter_context(databases.created(purpose))
            seed.write_placement(url, generated, with_drives)
            placement = Placement(servers, f"{hosts}-{purpose}", url, with_drives)
            stack.callback(placement.stop)
            placement.start()
            placements[with_drives] = placement
        cloud = Cloud(servers, client, generated.hosts, placements)
        yield stack.enter_context(contextlib.closing(cloud))


def _wait_until_idle(watched: Collection[Process]) -> None:
    if not processes.become_idle(watched, _IDLE_SECONDS):
        names = ", ".join(process.log.stem for process in watched)
        report.progress(f"going on, though one of {names} is still busy")


def _nova_conf(servers: Servers) -> Path:
    return servers.folder / "nova.conf"

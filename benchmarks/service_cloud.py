"""Placement and schedulers as the processes they are in production, on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy

from benchmarks import service_seed

_PLACEMENT_CONF = """\
[api]
auth_strategy = noauth2
[placement_database]
connection = {placement}
[placement]
allocation_candidates_generation_strategy = breadth-first
[workarounds]
optimize_for_wide_provider_trees = true
"""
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
[placement]
auth_type = admin_token
token = admin
endpoint = {endpoint}
endpoint_override = {endpoint}
"""


@dataclass(frozen=True)
class Scheduler:
    """A service. Its worker processes share the queue that bears its name."""

    name: str
    program: str
    workers: int


@dataclass(frozen=True)
class Cloud:
    folder: Path
    placement: sqlalchemy.Engine

    @property
    def nova_conf(self) -> Path:
        return self.folder / "nova.conf"

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def take_claims(self) -> int:
        """Delete what the schedulers have claimed, and return for how many instances.

        The seeded allocations have no row in ``consumers``, so they stay.
        """
        with self.placement.begin() as connection:
            run = connection.exec_driver_sql
            over = run(
                "SELECT 1 FROM inventories JOIN allocations"
                " USING (resource_provider_id, resource_class_id)"
                " GROUP BY inventories.id HAVING SUM(used) > MAX(total)"
            )
            if over.first():
                raise RuntimeError("a provider is over capacity")
            run(
                "DELETE allocations FROM allocations"
                " JOIN consumers ON consumers.uuid = consumer_id"
            )
            return run("DELETE FROM consumers").rowcount


@contextlib.contextmanager
def running(
    database: str, transport: str, hosts: int, schedulers: Sequence[Scheduler]
) -> Iterator[Cloud]:
    """Seed new databases on the given server, start the services, and undo it all."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        urls = {
            name: stack.enter_context(_database(database, name))
            for name in service_seed.SCHEMAS
        }
        service_seed.write(urls, transport, hosts)
        cloud = Cloud(folder, sqlalchemy.create_engine(urls["placement"]))
        stack.callback(cloud.placement.dispose)

        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        endpoint = f"http://127.0.0.1:{listener.getsockname()[1]}"
        (folder / "placement.conf").write_text(_PLACEMENT_CONF.format(**urls))
        cloud.nova_conf.write_text(
            _NOVA_CONF.format(
                **urls, transport=transport, endpoint=endpoint, folder=folder
            )
        )
        gunicorn = [
            "gunicorn",
            f"--bind=fd://{listener.fileno()}",
            f"--workers={cores()}",
            "--timeout=600",
            "--no-control-socket",
            "placement.wsgi.api:application",
        ]
        settings = {"OS_PLACEMENT_CONFIG_DIR": str(folder)}
        stack.enter_context(
            _process(gunicorn, folder / "placement.log", settings, [listener.fileno()])
        )
        for scheduler in schedulers:
            own = folder / f"{scheduler.name}.conf"
            own.write_text(
                f"[DEFAULT]\nhost = {scheduler.name}\n"
                f"[scheduler]\nworkers = {scheduler.workers}\n"
            )
            files = [f"--config-file={path}" for path in (cloud.nova_conf, own)]
            stack.enter_context(
                _process([scheduler.program, *files], own.with_suffix(".log"), {})
            )
        yield cloud


def cores() -> int:
    return len(os.sched_getaffinity(0))


@contextlib.contextmanager
def _database(server: str, purpose: str) -> Iterator[str]:
    name = f"diskanti_bench_{purpose}_{uuid.uuid4().hex[:8]}"
    engine = sqlalchemy.create_engine(server, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name} CHARACTER SET utf8mb3")
    try:
        yield engine.url.set(database=name).render_as_string(hide_password=False)
    finally:
        with engine.begin() as connection:
            connection.exec_driver_sql(f"DROP DATABASE {name}")


@contextlib.contextmanager
def _process(
    command: Sequence[str],
    log: Path,
    settings: Mapping[str, str],
    descriptors: Sequence[int] = (),
) -> Iterator[None]:
    with log.open("w") as output:
        process = subprocess.Popen(
            [Path(sys.executable).with_name(command[0]), *command[1:]],
            env={**os.environ, **settings},
            stdout=output,
            stderr=subprocess.STDOUT,
            pass_fds=descriptors,
            start_new_session=True,
        )
    try:
        yield
    except Exception:
        print(f"The end of {log.name}:\n{log.read_text()[-2000:]}", file=sys.stderr)
        raise
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

"""A Placement service, and the claims that are made in it after seeding."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import requests
import sqlalchemy

from benchmarks.service import processes, seed
from benchmarks.service.processes import BenchmarkError, Process
from benchmarks.service.servers import Servers

#: The body of ``POST /allocations``: a claim for each consumer.
Claims = dict[str, dict[str, Any]]

_CONF = """\
[api]
auth_strategy = noauth2
[placement_database]
connection = {url}
"""
_WIDE_TREES = """\
[placement]
allocation_candidates_generation_strategy = breadth-first
[workarounds]
optimize_for_wide_provider_trees = true
"""
_HEADERS = {"X-Auth-Token": "admin", "OpenStack-API-Version": "placement 1.28"}
_NEW = "consumers JOIN allocations ON consumer_id = consumers.uuid"
_CLAIMS = f"""
    SELECT consumer_id, projects.external_id, users.external_id,
        resource_providers.uuid, resource_class_id, used
    FROM {_NEW}
    JOIN projects ON projects.id = project_id
    JOIN users ON users.id = user_id
    JOIN resource_providers ON resource_providers.id = resource_provider_id
    WHERE consumers.id > %s ORDER BY allocations.id
"""
_OVER_CAPACITY = f"""
    SELECT resource_provider_id
    FROM (SELECT DISTINCT resource_provider_id FROM {_NEW} WHERE consumers.id > %s) AS p
    JOIN inventories USING (resource_provider_id)
    JOIN allocations USING (resource_provider_id, resource_class_id)
    GROUP BY resource_provider_id, resource_class_id HAVING SUM(used) > MAX(total)
"""


class Placement:
    process: Process

    def __init__(
        self, servers: Servers, name: str, url: str, with_drives: bool
    ) -> None:
        self._name, self._logs, self._starts = name, servers.logs, 0
        self._folder = servers.folder / name
        self._folder.mkdir()
        conf = _CONF.format(url=url) + (_WIDE_TREES if with_drives else "")
        (self._folder / "placement.conf").write_text(conf)
        (self._port,) = processes.free_ports(1)
        self.endpoint = f"http://127.0.0.1:{self._port}"
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.headers.update(_HEADERS)
        self._engine = sqlalchemy.create_engine(url)
        with self._engine.connect() as connection:
            count = connection.exec_driver_sql("SELECT COUNT(*) FROM consumers")
            self._seeded = count.scalar_one()

    def start(self) -> None:
        self._starts += 1
        command = [
            str(processes.script("gunicorn")),
            f"--bind=127.0.0.1:{self._port}",
            f"--workers={processes.cores()}",
            "--timeout=600",
            "--no-control-socket",
            "placement.wsgi.api:application",
        ]
        log = self._logs / f"{self._name}-{self._starts}.log"
        settings = {"OS_PLACEMENT_CONFIG_DIR": str(self._folder)}
        self.process = Process(command, log, settings)
        self.process.wait_for("answering", self._answers)

    def stop(self) -> None:
        if hasattr(self, "process"):
            self.process.kill()
        self._engine.dispose()

    def over_capacity(self) -> int:
        """Count overfilled providers. Concurrent claims can both be granted."""
        with self._engine.connect() as connection:
            found = connection.exec_driver_sql(_OVER_CAPACITY, (self._seeded,))
            return len(set(found.scalars()))

    def take_claims(self) -> Claims:
        """Delete and return the claims that were made since seeding."""
        claims: Claims = {}
        seeded = (self._seeded,)
        with self._engine.begin() as connection:
            run = connection.exec_driver_sql
            for consumer, project, user, provider, kind, used in run(_CLAIMS, seeded):
                owner = {"project_id": project, "user_id": user}
                claim = claims.setdefault(
                    consumer, {**owner, "consumer_generation": None}
                )
                allocations = claim.setdefault("allocations", {})
                held = allocations.setdefault(provider, {"resources": {}})
                held["resources"][seed.CLASS_NAMES[kind]] = used
            run(f"DELETE allocations FROM {_NEW} WHERE consumers.id > %s", seeded)
            run("DELETE FROM consumers WHERE id > %s", seeded)
        return claims

    def post(self, claims: Claims, batch_sizes: Sequence[int]) -> list[float]:
        """Make each batch's claims in one call. Return when each instance had its."""
        left = iter(claims.items())
        batches = [dict(itertools.islice(left, size)) for size in batch_sizes]
        seconds = []
        started = time.perf_counter()
        for batch in filter(None, [*batches, dict(left)]):
            self._call("POST", "/allocations", batch)
            seconds += [time.perf_counter() - started] * len(batch)
        return seconds

    def delete(self, consumer: str) -> None:
        self._call("DELETE", f"/allocations/{consumer}")

    def _call(self, method: str, path: str, body: Claims | None = None) -> None:
        try:
            reply = self._session.request(method, self.endpoint + path, json=body)
        except requests.RequestException as error:
            raise self.process.failure(f"did not answer {method} {path}") from error
        if not reply.ok:
            raise BenchmarkError(f"{method} {path}: {reply.status_code} {reply.text}")

    def _answers(self) -> bool:
        try:
            return self._session.get(self.endpoint, timeout=5).ok
        except requests.RequestException:
            return False

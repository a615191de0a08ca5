"""A cloud to consolidate, and ways to come between a pass and the compute API."""

import contextlib
import copy
import json
import tempfile
import threading
from concurrent import futures
from pathlib import Path

from nova_diskanti.cloud import drives, startup
from nova_diskanti.cmd import main
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.passes import Goal, run_pass
from nova_diskanti.consolidator.service import Consolidator
from nova_diskanti.demo import consolidation
from nova_diskanti.demo.cloud import wait_for

from .base import SPREAD

MOVES = ("os-migrateLive", "migrate")


class Killed(BaseException):
    """The end of the consolidator's process."""


class Site:
    def __init__(self, cloud):
        self.cloud = cloud
        self.folder = Path(tempfile.mkdtemp())  # The cloud removes it.
        #: The body of each request for a migration.
        self.asked = []
        #: How often a pass has called the compute API.
        self.calls = 0
        #: Called after Nova has answered a request to migrate.
        self.after_asking = lambda: None
        self._api = cloud.admin
        consolidation.configure(cloud, self.folder)
        cloud.add_flavor("db", root_gb=10, ephemeral_gb=20, specs=SPREAD)

    def configure(self, **options):
        self.cloud.configure({"diskanti_consolidator": options})

    def host(self, name, cost, *servers, vcpus=8, cell="cell1"):
        """Add a host, and build servers of these names on it."""
        self.cloud.host(name, drives=(200, 200), vcpus=vcpus, cost=cost, cell=cell)
        requests = [{"flavor": "db", "name": s, "host": name} for s in servers]
        return self.cloud.burst(requests) if requests else []

    def where(self):
        return {s["name"]: s["OS-EXT-SRV-ATTR:host"] for s in self.cloud.settle()}

    def states(self):
        return {server["name"]: server["status"] for server in self.cloud.settle()}

    def migrations(self):
        return sorted(move["status"] for move in self.cloud.api.get_migrations())

    def closed(self):
        """The hosts that are marked as being emptied."""
        if not self.cloud.placement_get(f"/traits?name=in:{drives.EMPTYING_TRAIT}")[
            "traits"
        ]:
            return []
        path = f"/resource_providers?required={drives.EMPTYING_TRAIT}"
        found = self.cloud.placement_get(path)["resource_providers"]
        return sorted(provider["name"] for provider in found)

    def disabled(self):
        services = self.cloud.api.get_services(binary="nova-compute")
        off = [service for service in services if service["status"] == "disabled"]
        return {service["host"]: service["disabled_reason"] for service in off}

    def records(self):
        paths = sorted(self.folder.rglob("*.json"))
        return [json.loads(path.read_text()) for path in paths]

    def compute(self):
        """A client of its own, which says nothing more once it is killed."""
        dead = threading.Event()

        def request(service, method, path, body=None, **query):
            if dead.is_set():
                raise Killed
            self.calls += 1
            answer = self._api.request(service, method, path, body, **query)
            if any(action in (body or {}) for action in MOVES):
                self.asked.append(body)
                try:
                    self.after_asking()
                except Killed:
                    dead.set()
                    raise
            return answer

        api = copy.copy(self._api)
        api.request = request
        return Compute(api)

    def run(self, **goal):
        return run_pass(self.compute(), Goal(apply=True, **goal), say=lambda _: None)

    def command(self, monkeypatch, capsys):
        """Return what runs a command on this cloud, and gives what it prints."""
        monkeypatch.setattr(startup, "configure", lambda files: None)
        monkeypatch.setattr(Compute, "connect", self.compute)

        def run(*argv, status=0):
            found, (out, err) = main.run(argv), capsys.readouterr()
            assert found == status, out + err
            return err if status > 1 else out

        return run

    def polled(self, times):
        """Wait until a pass has called the compute API so many times more."""
        enough = self.calls + times
        wait_for(lambda: self.calls >= enough, "the pass to poll", timeout=30)

    @contextlib.contextmanager
    def held(self):
        """Keep live migrations running. Yields the servers that they have reached."""
        reached, release = [], threading.Event()

        def hold(server):
            reached.append(server)
            release.wait(60)

        for hypervisor in self.cloud.hypervisors.values():
            hypervisor.while_migrating = hold
        try:
            yield reached
        finally:
            release.set()

    @contextlib.contextmanager
    def paused(self):
        """Start a pass and hold it once a live migration runs.

        Yields the pass's future, and the servers that are migrating.
        """
        with futures.ThreadPoolExecutor(1) as pool, self.held() as reached:
            running = pool.submit(self.run)
            wait_for(lambda: reached or running.done(), "a move", timeout=30)
            assert not running.done(), running.result()
            yield running, reached

    @contextlib.contextmanager
    def service(self):
        service = Consolidator(self.compute())
        service.start()
        try:
            yield
        finally:
            service.stop()
            service.wait()


def names(entries):
    return sorted(entry.name for entry in entries)

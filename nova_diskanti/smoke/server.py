"""The smoke test's server: what is done to it, and what must then be true."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, TypeVar

from nova_diskanti.cloud import disks, down_cells, drives
from nova_diskanti.cloud.api import Api, Json, NotFound
from nova_diskanti.collector import drive_states, rest
from nova_diskanti.collector.records import Resources, Tree
from nova_diskanti.files.text import counted
from nova_diskanti.smoke.preflight import CheckFailed

T = TypeVar("T")

_MOVES = {
    "live": {"os-migrateLive": {"host": None, "block_migration": "auto"}},
    "cold": {"migrate": None},
}
_MOVED = {"completed", "finished", "confirming", "confirmed"}
_NOT_MOVED = {"error", "failed", "cancelled", "reverted"}


class Server:
    """A server with a name that no other has. Each wait ends after ``timeout``."""

    def __init__(self, api: Api, name: str, timeout: float) -> None:
        self._api = api
        self._name = name
        self._timeout = timeout
        self._id = ""
        self._migrations: set[str] = set()

    def boot(self, image: str, flavor: str, network: str | None) -> str:
        server = {
            "name": self._name,
            "imageRef": image,
            "flavorRef": flavor,
            "networks": [{"uuid": network}] if network else "none",
        }
        reply = self._api.request("compute", "POST", "/servers", {"server": server})
        self._id = reply["server"]["id"]
        return f"{self._id} is active on {self._host()}"

    def check_claims(self, layout: disks.Layout) -> str:
        """Require a drive of the right kind for each bundle, on the server's node."""
        node = self._show()["OS-EXT-SRV-ATTR:hypervisor_hostname"]
        held = self._held(self._id)
        gb_by_drive, dedicated = drives.gb_by_drive(held), drives.dedicated(held)
        if not gb_by_drive:
            raise CheckFailed(
                "the server has no drive allocation; run nova-diskanti-status upgrade "
                "check to see whether a stock nova-scheduler placed it"
            )
        for provider in gb_by_drive:
            found = self._api.get("placement", f"/resource_providers/{provider}")
            if drives.drive_id(node, name := found["name"]) is None:
                raise CheckFailed(f"the server is on {node} but is allocated {name}")
        tree = rest.Rest(self._api).tree(found["root_provider_uuid"])
        try:
            where = layout.assign(gb_by_drive, dedicated, tree.classes)
        except disks.InvalidLayout:
            raise CheckFailed(
                f"the server is allocated {sorted(gb_by_drive.values())} GB on its "
                f"drives, where its flavor needs {sorted(layout.sizes)}"
            ) from None
        states = {one.uuid: drive_states.state(tree, one) for one in tree.drives}
        shown = sorted(
            self._check_drive(bundle, states[where[bundle.disks[0]]], tree)
            for bundle in layout.as_claimed(gb_by_drive, dedicated).bundles
        )
        each = ", ".join(text for _, text in shown)
        return f"{counted(len(shown), 'distinct drive')} of {node}: {each}"

    def _check_drive(
        self, bundle: disks.Bundle, drive: drive_states.DriveState, tree: Tree
    ) -> tuple[str, str]:
        """Return the drive's name, and the words for what is on it."""
        disk, uuid = bundle.disks[0], drive.provider
        if bundle.drive_class not in (None, drive.drive_class):
            raise CheckFailed(
                f"{disk} needs class {bundle.drive_class}, but is allocated drive "
                f"{drive.name}, of class {drive.drive_class or 'none'}"
            )
        held = tree.allocations.get(self._id, Resources())
        whole = uuid in held.dedicated and held.gb_by_drive[uuid] >= tree.size_gb[uuid]
        if bundle.dedicated and not whole:
            raise CheckFailed(
                f"{disk} is dedicated, but is not allocated all of drive {drive.name}"
            )
        kind = f"{'dedicated ' * bundle.dedicated}{bundle.drive_class or ''}".strip()
        return drive.name, f"{bundle.gb} GB on {kind and f'{kind} drive '}{drive.name}"

    def move(self, kind: str) -> str:
        """Migrate to the scheduler's choice, and see the source's claim go."""
        source = self._host()
        self._act(_MOVES[kind])
        migration = self._wait(self._ended_migration, "the migration to end")
        self._migrations.add(migration["uuid"])
        if migration["status"] in _NOT_MOVED:
            raise CheckFailed(f"the migration failed: {self._last_error()}")
        if self._idle()["status"] == "VERIFY_RESIZE":
            self._act({"confirmResize": None})
        self._wait(lambda: self._show()["status"] != "VERIFY_RESIZE", "a confirmation")
        if (destination := self._host()) == source:
            raise CheckFailed(f"the server is still on {source}")
        what = f"the allocation on {source} to go"
        self._wait(lambda: not self._held(migration["uuid"]), what)
        return f"from {source} to {destination}; nothing is left claimed on {source}"

    def delete(self) -> str:
        """Delete the server, if it came to exist, and see its claims go."""
        if not self._id:
            # The request may have arrived though its answer did not.
            found = self._api.get("compute", "/servers", name=self._name)["servers"]
            if not found:
                rest.Rest(self._api).zones()  # A cell that is down may have it.
                return "no server was made"
            self._id = found[0]["id"]
        with contextlib.suppress(NotFound):
            self._show()  # It names a cell that is down, where Nova gives a 500.
        consumers = [self._id, *(m["uuid"] for m in self._list_migrations())]
        with contextlib.suppress(NotFound):
            self._api.request("compute", "DELETE", f"/servers/{self._id}")
            # With reclaim_instance_interval set, it stays and keeps its claims.
            self._wait_for_status("SOFT_DELETED")
            self._act({"forceDelete": None})
            self._wait_for_status("DELETED")
        self._wait(lambda: not any(map(self._held, consumers)), "its claims to go")
        return "the server and its claims are gone"

    def _host(self) -> str:
        """Return the host of the server, which must be active once it has no task."""
        server = self._idle()
        if server["status"] != "ACTIVE":
            cause = server.get("fault", {}).get("message", "no fault is recorded")
            raise CheckFailed(f"the server is {server['status']}: {cause.strip()}")
        return str(server["OS-EXT-SRV-ATTR:host"])

    def _idle(self) -> Json:
        def probe() -> Json | None:
            server = self._show()
            busy = server["status"] == "BUILD" or server["OS-EXT-STS:task_state"]
            return server if server["status"] == "ERROR" or not busy else None

        return self._wait(probe, "the server's task to end")

    def _ended_migration(self) -> Json | None:
        for migration in self._list_migrations():
            ended = migration["status"] in _MOVED | _NOT_MOVED
            if ended and migration["uuid"] not in self._migrations:
                return migration
        self._show()  # A cell that is down lists no migrations.
        return None

    def _list_migrations(self) -> list[Json]:
        query = {"instance_uuid": self._id}
        return list(self._api.listing("/os-migrations", "migrations", **query))

    def _last_error(self) -> str:
        """Say what Nova recorded. A failed move leaves no fault on the server."""
        self._idle()
        path = f"/servers/{self._id}/os-instance-actions"
        request = self._api.get("compute", path)["instanceActions"][0]["request_id"]
        events = self._api.get("compute", f"{path}/{request}")["instanceAction"]
        causes = [e["details"] for e in events["events"] if e.get("details")]
        return "; ".join([*causes[:1], f"look for {request} in Nova's logs"])

    def _wait_for_status(self, status: str) -> None:
        """Raise NotFound as soon as the server is gone."""
        self._wait(lambda: self._show()["status"] == status, "the server to go")

    def _show(self) -> Json:
        return down_cells.server(self._api, self._id)

    def _held(self, consumer: str) -> Json:
        return self._api.get("placement", f"/allocations/{consumer}")["allocations"]

    def _act(self, action: Any) -> None:
        self._api.request("compute", "POST", f"/servers/{self._id}/action", action)

    def _wait(self, probe: Callable[[], T | None], what: str) -> T:
        deadline = time.monotonic() + self._timeout
        pause = 0.1
        while not (found := probe()):
            if time.monotonic() > deadline:
                raise CheckFailed(f"waited {self._timeout:g} s for {what}")
            time.sleep(pause)
            pause = min(pause * 1.3, 2)
        return found

"""What a pass asks of the compute API. Nothing here can force a move."""

from typing import Self

import nova.conf

from nova_diskanti.cloud import credentials, down_cells
from nova_diskanti.cloud.api import Api, ApiError, Json, NotFound


class Compute:
    def __init__(self, api: Api) -> None:
        self._api = api

    @classmethod
    def connect(cls) -> Self:
        return cls(credentials.from_conf(nova.conf.CONF))

    def server(self, uuid: str) -> Json | None:
        """Return a server, or None if it has been deleted. Raises CellDown."""
        try:
            return down_cells.server(self._api, uuid)
        except NotFound:
            return None

    def servers_on(self, host: str) -> set[str]:
        found = self._api.listing("/servers", "servers", all_tenants="1", host=host)
        return {server["id"] for server in found}

    def migrations(self, server: str) -> list[Json]:
        """Return a server's migrations, the oldest first; none if its cell is down."""
        found = self._api.listing("/os-migrations", "migrations", instance_uuid=server)
        return sorted(found, key=lambda migration: migration["id"])

    def migrate(self, server: str, host: str, cold: bool) -> None:
        """Ask for a migration to a host. The scheduler and Nova may still refuse it."""
        if cold:
            self._act(server, "migrate", {"host": host})
        else:
            body = {"host": host, "block_migration": "auto"}
            self._act(server, "os-migrateLive", body)

    def confirm(self, server: str) -> None:
        self._act(server, "confirmResize", None)

    def is_running(self, server: str) -> bool:
        """Ask the hypervisor of the server's host. Nova's power state may be stale."""
        try:
            found = self._api.get("compute", f"/servers/{server}/diagnostics")
        except ApiError:
            self.server(server)  # Raises if it is the API or the cell that failed.
            return False
        return found["state"] == "running"

    def reset_to_active(self, server: str) -> None:
        self._act(server, "os-resetState", {"state": "active"})

    def services(self) -> dict[str, Json]:
        """Return the compute services, by host."""
        return {service["host"]: service for service in down_cells.services(self._api)}

    def set_service(self, uuid: str, **fields: str) -> None:
        self._api.request("compute", "PUT", f"/os-services/{uuid}", fields)

    def _act(self, server: str, action: str, body: Json | None) -> None:
        path = f"/servers/{server}/action"
        self._api.request("compute", "POST", path, {action: body})

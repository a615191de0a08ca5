"""Placement, reached as Nova's services reach it."""

from collections.abc import Callable, Mapping
from typing import Any

from keystoneauth1 import exceptions
from nova import context, exception
from nova.scheduler.client import report

from nova_diskanti.cloud import allocations
from nova_diskanti.cloud.api import ApiError, Json, NotFound
from nova_diskanti.cloud.migration_journal import PREFIX, JournalEntry

_ATTEMPTS = 10
#: The first microversion that tells a consumer's type.
_TYPED = "1.38"


class Stale(ApiError):
    """A consumer or a provider has changed since it was read."""


class Full(ApiError):
    """A provider cannot hold what was claimed of it."""


class Placement:
    """Nova's own client, whose helpers pass a failure off as no answer.

    Here, every failure is an ApiError.
    """

    def __init__(self) -> None:
        self._client = report.report_client_singleton()

    def journal(self) -> list[JournalEntry]:
        found = self.traits(PREFIX)
        try:
            return [JournalEntry.parse(trait) for trait in found]
        except ValueError:
            raise ApiError(f"delete the malformed trait among {found}") from None

    def traits(self, prefix: str) -> list[str]:
        return self.get(f"/traits?name=startswith:{prefix}")["traits"]

    def create_trait(self, trait: str) -> None:
        self._call(self._client.put, f"/traits/{trait}", None)

    def delete_trait(self, trait: str) -> None:
        self._call(self._client.delete, f"/traits/{trait}", allow=404)

    def having(self, trait: str) -> list[str]:
        """Return the providers that have a trait."""
        if not self.get(f"/traits?name=in:{trait}")["traits"]:
            return []
        found = self.get(f"/resource_providers?required={trait}")
        return [provider["uuid"] for provider in found["resource_providers"]]

    def set_trait(self, provider: str, trait: str, present: bool) -> None:
        """Add or remove one trait. Every claim on the provider can get in between."""
        path = f"/resource_providers/{provider}/traits"
        if present:
            self.create_trait(trait)
        for _ in range(_ATTEMPTS):
            body = self.get(path)
            if (trait in body["traits"]) == present:
                return
            body["traits"] = sorted(set(body["traits"]) ^ {trait})
            if self._call(self._client.put, path, body, allow=409).status_code != 409:
                return
        raise ApiError(f"placement: {provider} keeps changing; try again later")

    def claims(self, consumer: str) -> Json:
        return self.get(f"/allocations/{consumer}")["allocations"]

    def consumer(self, uuid: str) -> Json:
        """Return a consumer's allocations and, if it has any, its generation."""
        path = f"/allocations/{uuid}"
        return self._call(self._client.get, path, version=_TYPED).json()

    def rewrite(self, consumers: Mapping[str, Json]) -> None:
        """Write back what consumer() gave, with other allocations: all, or none.

        A write whose answer is lost may have been applied, and is then a conflict
        when the client sends it again. Either way, the consumers show it.
        """
        try:
            self._post(consumers)
        except Full:
            raise
        except ApiError:
            if any(
                allocations.held(self.consumer(uuid)) != allocations.held(wanted)
                for uuid, wanted in consumers.items()
            ):
                raise

    def _post(self, consumers: Mapping[str, Json]) -> None:
        body = {
            uuid: {key: value for key, value in one.items() if key != "consumer_type"}
            for uuid, one in consumers.items()
        }
        reply = self._call(self._client.post, "/allocations", body, allow=409)
        if reply.status_code == 409:
            error = reply.json()["errors"][0]
            kind = Stale if error["code"] == "placement.concurrent_update" else Full
            raise kind(error["detail"].strip().rpartition("\n")[2].strip())

    def is_unclaimed(self, provider: str) -> bool:
        usages = self.get(f"/resource_providers/{provider}/usages")["usages"]
        return not any(usages.values())

    def release(self, consumer: str) -> None:
        self._call(self._client.delete, f"/allocations/{consumer}", allow=404)

    def give_back(self, migration: str, server: str) -> None:
        """Replace the server's claim with the one on the source, in one step."""
        admin = context.get_admin_context()
        try:
            moved = self._client.move_allocations(admin, migration, server)
        except exception.NovaException as error:
            raise ApiError(f"placement: {error}") from None
        if not moved:
            raise ApiError(f"{server} did not get its allocation back; run the audit")

    def get(self, path: str, object_hook: Callable[[Json], Json] | None = None) -> Json:
        return self._call(self._client.get, path).json(object_hook=object_hook)

    @staticmethod
    def _call(
        send: Callable[..., Any],
        path: str,
        *body: Any,
        allow: int = 0,
        version: str = allocations.VERSION,
    ) -> Any:
        try:
            reply = send(path, *body, version=version)
        except exceptions.ClientException as error:
            raise ApiError(f"placement: {path}: {error}") from None
        if reply.status_code >= 400 and reply.status_code != allow:
            kind = NotFound if reply.status_code == 404 else ApiError
            raise kind(f"placement: {path}: {reply.status_code} {reply.text}")
        return reply

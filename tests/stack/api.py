"""The compute and Placement APIs, as JSON."""

import openstack.exceptions

from nova_diskanti.cloud import drives
from tests.stack.waiting import eventually


class Service:
    def __init__(self, proxy, microversion):
        self._proxy = proxy
        self._microversion = microversion

    def call(self, method, path, body=None):
        response = self._proxy.request(
            path, method, json=body, microversion=self._microversion
        )
        openstack.exceptions.raise_from_response(response)
        return response.json() if response.content else None

    def get(self, path):
        return self.call("GET", path)


class Placement(Service):
    def providers(self):
        """Return the UUID of every provider, by name."""
        found = self.get("/resource_providers")["resource_providers"]
        return {provider["name"]: provider["uuid"] for provider in found}

    def url(self, name):
        providers = self.providers()
        assert name in providers
        return f"/resource_providers/{providers[name]}"

    def claims(self, consumer):
        """Return the GB of disk that a consumer holds, by provider name."""
        held = self.get(f"/allocations/{consumer}")["allocations"]
        names = {uuid: name for name, uuid in self.providers().items()} if held else {}
        return {
            names[uuid]: claim["resources"].get(drives.RESOURCE_CLASS)
            or claim["resources"]["DISK_GB"]
            for uuid, claim in held.items()
        }

    def traits(self, name):
        return set(self.get(f"{self.url(name)}/traits")["traits"])

    def set_trait(self, name, trait, present=True):
        self.call("PUT", f"/traits/{trait}")
        url = f"{self.url(name)}/traits"

        def write():
            body = self.get(url)
            others = set(body["traits"]) - {trait}
            body["traits"] = [*others, trait] if present else [*others]
            try:
                self.call("PUT", url, body)
            except openstack.exceptions.ConflictException as error:
                raise AssertionError(f"{name} keeps changing") from error

        eventually(write)

"""A cloud's public APIs, reached with a person's own credentials.

openstacksdk reads clouds.yaml and ``OS_*``. Requests then go through keystoneauth
at fixed microversions, so a reply has the same shape on every cloud.
"""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any, Self
from urllib import parse

from keystoneauth1 import exceptions as auth_exceptions
from keystoneauth1.identity import BaseIdentityPlugin
from openstack import config
from openstack import exceptions as sdk_exceptions
from openstack.config.cloud_region import CloudRegion

from nova_diskanti.exception import DiskantiError

Json = dict[str, Any]
#: Returns what Placement has at a path, or raises ApiError.
Get = Callable[[str], Json]

#: Each call keeps a worker of Placement busy, and others need those too.
CALLS_AT_ONCE = 4

_REQUEST_TIMEOUT = 120
_MICROVERSIONS = {"compute": "2.88", "placement": "1.39"}
#: Catalogs list these services with or without their version.
_PREFIXES = {"image": "/v2", "network": "/v2.0"}
#: A search for hypervisors has no pages.
_SEARCH = "hypervisor_hostname_pattern"


class ApiError(DiskantiError):
    """The cloud could not be reached, or refused a request."""


class NotFound(ApiError):
    """The service answered that there is no such thing."""


class Api:
    def __init__(self, cloud: str | CloudRegion | None = None) -> None:
        """Use a region, a cloud of clouds.yaml, or what the environment names."""
        self._microversions = _MICROVERSIONS
        try:
            if not isinstance(cloud, CloudRegion):
                cloud = config.OpenStackConfig().get_one(cloud)
            self._region = cloud
            self._session = self._region.get_session()
        except (sdk_exceptions.SDKException, auth_exceptions.ClientException) as error:
            raise ApiError(
                f"no usable credentials ({error}); give --os-cloud, or set OS_CLOUD "
                "or the other OS_* variables"
            ) from None

    def at(self, **microversions: str) -> Self:
        """Return the same cloud, to be asked at these microversions by service."""
        other = copy.copy(self)
        other._microversions = self._microversions | microversions
        return other

    def get(self, service: str, path: str, **query: str) -> Json:
        return self.request(service, "GET", path, **query)

    def request(
        self, service: str, method: str, path: str, body: Any = None, **query: str
    ) -> Json:
        """Send a request and return the reply's JSON, or ``{}`` if it has none."""
        headers = {"Accept": "application/json"}
        if version := self._microversions.get(service):
            headers["OpenStack-API-Version"] = f"{service} {version}"
        try:
            reply = self._session.request(
                self._endpoint(service) + path,
                method,
                json=body,
                params=query,
                headers=headers,
                timeout=self._session.timeout or _REQUEST_TIMEOUT,
                connect_retries=2 if method in ("GET", "DELETE") else 0,
            )
            return reply.json() if reply.content else {}
        except auth_exceptions.NotFound as error:
            raise NotFound(f"{service}: {method} {path}: {_cause(error)}") from None
        except auth_exceptions.NotAcceptable as error:
            raise ApiError(
                f"{service}: the API is too old for microversion {version}: "
                f"{_cause(error)}"
            ) from None
        except auth_exceptions.Forbidden as error:
            raise ApiError(
                f"{service}: {method} {path}: {_cause(error)}; "
                "use the credentials of an administrator"
            ) from None
        except auth_exceptions.HttpError as error:
            raise ApiError(f"{service}: {method} {path}: {_cause(error)}") from None
        except (auth_exceptions.ClientException, ValueError) as error:
            raise ApiError(f"{service}: {method} {path}: {error}") from None

    def listing(self, path: str, key: str, **query: str) -> Iterator[Json]:
        """Yield the items under ``key``, from every page of a compute listing."""
        while True:
            page = self.get("compute", path, **query)
            yield from page[key]
            listed = page.get(f"{key}_links") or page.get("links", ())
            links = {link["rel"]: link["href"] for link in listed}
            if "next" in links:
                query = dict(parse.parse_qsl(parse.urlsplit(links["next"]).query))
            elif page[key] and key == "server_groups":
                # These pages have no links.
                query["offset"] = str(int(query.get("offset", 0)) + len(page[key]))
            elif page[key] and key == "hypervisors" and _SEARCH not in query:
                # A page loses its link if it drops a node whose service is deleted.
                query["marker"] = page[key][-1]["id"]
            else:
                return

    def token_and_catalog(self, service: str) -> tuple[str | None, list[Json]]:
        """Return what lets a host call a service for us, as Nova's context has it."""
        endpoints = []
        try:
            token = self._session.get_token()
            if isinstance(auth := self._session.auth, BaseIdentityPlugin):
                catalog = auth.get_access(self._session).service_catalog
                found = catalog.get_endpoints_data(service_type=service)
                endpoints = found.get(service, [])
        except auth_exceptions.ClientException as error:
            raise ApiError(f"identity: {error}") from None
        by_region: dict[str | None, Json] = {}
        for one in endpoints:
            urls = by_region.setdefault(one.region_name, {"region": one.region_name})
            urls[f"{one.interface}URL"] = one.catalog_url
        return token, [{"type": service, "endpoints": [*by_region.values()]}]

    def _endpoint(self, service: str) -> str:
        url = self._region.get_endpoint(service) or self._session.get_endpoint(
            service_type=service,
            interface=self._region.get_interface(service),
            region_name=self._region.get_region_name(service),
        )
        if not url:
            raise ApiError(f"the cloud has no {service} endpoint; check its catalog")
        url = url.rstrip("/")
        if prefix := _PREFIXES.get(service):
            return re.sub(r"/v2(\.\d+)?$", "", url) + prefix
        return url


def _cause(error: auth_exceptions.HttpError) -> str:
    """Return the service's own words. keystoneauth does not know Nova's form."""
    try:
        (fault,) = error.response.json().values()  # type: ignore[union-attr]
        cause = f"{fault['message']} (HTTP {error.http_status})"
    except (AttributeError, KeyError, TypeError, ValueError):
        cause = str(error)
    return " ".join(cause.split())

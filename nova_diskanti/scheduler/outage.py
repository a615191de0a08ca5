"""Telling a Placement that is down from one that has no room."""

import contextlib
from collections.abc import Iterator
from typing import Any

from keystoneauth1 import exceptions as keystone
from nova import exception
from nova.scheduler.client import report
from openstack import exceptions as sdk
from oslo_log import log as logging

from nova_diskanti.cloud import allocations
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

#: What Nova's client raises, or lets through, when it gets no usable answer.
ERRORS = (
    keystone.ClientException,
    sdk.SDKException,
    exception.ServiceUnavailable,
    exception.PlacementAPIConnectFailure,
    exception.AllocationDeleteFailed,
    exception.ConsumerAllocationRetrievalFailed,
    exception.ResourceProviderAllocationRetrievalFailed,
)

#: From a proxy with nothing behind it. Any other error may be one query's own.
_DOWN = (502, 503)


class Outage(DiskantiError):
    """Placement gave no answer. Asking again later may succeed."""


@contextlib.contextmanager
def placement() -> Iterator[Any]:
    """Give Nova's client, and raise Outage for any failure to reach Placement."""
    try:
        yield report.report_client_singleton()
    except ERRORS as error:
        raise Outage(str(error)) from error


class Candidates:
    """Nova's query for candidates, which itself answers an outage with no hosts."""

    def __init__(self, client: Any) -> None:
        self._client = client
        #: What the answers said of each provider.
        self.summaries: dict[str, Any] = {}

    def get_allocation_candidates(self, context: Any, query: Any) -> Any:
        reply = self._client.get(
            f"/allocation_candidates?{query.to_querystring()}",
            version=allocations.VERSION,
            global_request_id=context.global_id,
        )
        if reply.status_code in _DOWN:
            raise Outage(f"HTTP {reply.status_code}")
        if reply.status_code != 200:
            LOG.error(
                "Placement refused the query %s: %d %s",
                query,
                reply.status_code,
                reply.text,
            )
            return None
        body = reply.json()
        requests, summaries = body["allocation_requests"], body["provider_summaries"]
        self.summaries.update(summaries)
        return requests, summaries, allocations.VERSION

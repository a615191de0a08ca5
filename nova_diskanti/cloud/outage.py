"""Telling a Placement that is down from one that finds no capacity."""

import contextlib
from collections.abc import Iterator
from typing import Any

from keystoneauth1 import exceptions as keystone
from nova import exception
from nova.scheduler.client import report
from openstack import exceptions as sdk

from nova_diskanti.cloud import allocations
from nova_diskanti.exception import DiskantiError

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

#: From a proxy whose back end is down. Any other error may affect only one query.
DOWN = (502, 503)


class Outage(DiskantiError):
    """Placement gave no answer. Asking again later may succeed."""


@contextlib.contextmanager
def placement() -> Iterator[Any]:
    """Yield Nova's client, and raise Outage for any failure to reach Placement."""
    try:
        yield report.report_client_singleton()
    except ERRORS as error:
        raise Outage(str(error)) from error


def lacks_credentials(error: Exception) -> bool:
    """Say whether an outage comes from nova.conf, so that waiting cannot end it."""
    return isinstance(error.__cause__, keystone.MissingAuthPlugin)


def is_up() -> bool:
    """Say whether Placement answers a trivial call."""
    try:
        with placement() as client:
            reply = client.get("/resource_classes/VCPU", version=allocations.VERSION)
    except Outage:
        return False
    return reply.status_code < 500

"""Telling this service from nova-scheduler, whose topic and record it shares."""

import os
from typing import Any

import oslo_messaging as messaging
from nova import context as nova_context
from nova import rpc
from nova.scheduler import rpcapi

_NAMESPACE = "diskanti"


class Identity:
    """An RPC endpoint that only nova-diskanti-scheduler has."""

    target = messaging.Target(namespace=_NAMESPACE, version="1.0")

    def process_id(self, context: Any) -> int:
        return os.getpid()


def ask(host: str, timeout: float) -> int | None:
    """Return the ID of whichever of a host's processes answers; None if it is stock.

    Raises MessagingTimeout if none does.
    """
    target = messaging.Target(
        topic=rpcapi.RPC_TOPIC, server=host, namespace=_NAMESPACE, version="1.0"
    )
    client = rpc.get_client(target).prepare(timeout=timeout)
    try:
        return int(client.call(nova_context.get_admin_context(), "process_id"))
    except messaging.UnsupportedVersion:
        return None
    except messaging.RemoteError as error:
        if error.exc_type == "UnsupportedVersion":
            return None
        raise

"""Calls by which an administrator has a compute host change a server's disks.

They use the topic of ``layouts``, each kind in a namespace of its own. A refusal is
part of the reply, as oslo.messaging passes on only Nova's exceptions unchanged.
"""

from typing import Any

import oslo_messaging as messaging
from nova import rpc

from nova_diskanti.cloud import layouts
from nova_diskanti.exception import DiskantiError

RESULT = "result"
REFUSED = "refused"
_TIMEOUT_SECONDS = 60


class Refused(DiskantiError):
    """The host answered that it will not do what was asked, or could not."""


class HostTooOld(Refused):
    """The host's driver does not have the call."""


class NoAnswer(DiskantiError):
    """The host may or may not have done what was asked."""


def target(namespace: str, version: str = "1.0") -> messaging.Target:
    return messaging.Target(topic=layouts.TOPIC, namespace=namespace, version=version)


def call(
    context: Any,
    host: str,
    target: messaging.Target,
    method: str,
    *,
    longest: float | None = None,
    **arguments: Any,
) -> Any:
    """Return the result of a call. ``context`` must be targeted at the host's cell.

    With ``longest``, the call may take that many seconds while the host shows signs
    of life.
    """
    client = rpc.ClientRouter(rpc.get_client(target)).client(context)
    client = client.prepare(
        server=host,
        timeout=longest or _TIMEOUT_SECONDS,
        call_monitor_timeout=_TIMEOUT_SECONDS if longest else None,
    )
    try:
        reply = client.call(context, method, **arguments)
    except messaging.MessagingException as error:
        if "UnsupportedVersion" in (
            type(error).__name__,
            getattr(error, "exc_type", ""),
        ):
            raise HostTooOld(
                f"host {host} has an older diskanti.Driver, which cannot do this; "
                "upgrade nova-diskanti there"
            ) from None
        cause = str(error).partition("\n")[0]
        raise NoAnswer(
            f"host {host} did not answer; check that its nova-compute is running with "
            f"diskanti.Driver, and its log ({cause})"
        ) from None
    if REFUSED in reply:
        raise Refused(f"host {host}: {reply[REFUSED]}")
    return reply[RESULT]

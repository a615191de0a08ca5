"""Asking compute hosts where their disk files are."""

import functools
import math
from collections.abc import Collection, Mapping
from concurrent import futures
from typing import Any

import oslo_messaging as messaging
from nova import rpc

from nova_diskanti.cloud import drive_moves, layouts, lookups
from nova_diskanti.cloud.layouts import HostLayout
from nova_diskanti.exception import DiskantiError

_CALLS_AT_ONCE = 64


class HostLayouts:
    """A host that fails is not asked again."""

    def __init__(self, contexts: Mapping[str, Any], timeout: float) -> None:
        """``contexts`` has the hosts that may be asked, with their cells' contexts."""
        self._contexts = contexts
        self._timeout = timeout
        target = messaging.Target(topic=layouts.TOPIC, version=layouts.VERSION)
        self._router = rpc.ClientRouter(rpc.get_client(target))
        #: Why each host gave no layout.
        self.failed: dict[str, str] = {}

    def layouts(self, only: Collection[str] | None = None) -> dict[str, HostLayout]:
        hosts = [
            host
            for host in self._contexts
            if host not in self.failed and (only is None or host in only)
        ]
        pool = futures.ThreadPoolExecutor(_CALLS_AT_ONCE)
        calls = {host: pool.submit(self._ask, host) for host in hosts}
        # A call's own timeout does not cover connecting to a broker that is down.
        rounds = math.ceil(len(hosts) / _CALLS_AT_ONCE) + 1
        done, _ = futures.wait(calls.values(), rounds * self._timeout)
        pool.shutdown(wait=False, cancel_futures=True)
        found = {}
        for host, call in calls.items():
            if call not in done:
                self.failed[host] = "its cell's message bus did not answer"
            elif isinstance(error := call.exception(), messaging.MessagingTimeout):
                self.failed[host] = f"no answer in {self._timeout:g} s"
            elif error:
                self.failed[host] = repr(error)
            else:
                found[host] = call.result()
        return found

    def is_moving(self, host: str, server: str) -> bool | None:
        """Say whether a host is moving a server's disks. None if it gives no answer."""
        if host not in self._contexts or host in self.failed:
            return None
        ask = functools.partial(drive_moves.status, self._contexts[host], host, server)
        try:
            move = lookups.call(ask, self._timeout)
        except (DiskantiError, lookups.NoAnswer):
            return None
        return move is not None and move.state is drive_moves.State.RUNNING

    def _ask(self, host: str) -> HostLayout:
        context = self._contexts[host]
        client = self._router.client(context).prepare(
            server=host, timeout=self._timeout
        )
        return HostLayout.from_json(client.call(context, "layout"))

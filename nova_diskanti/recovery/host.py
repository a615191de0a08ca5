"""The calls of a recovery to the host that has lost a drive."""

import copy
import dataclasses
from typing import Any

from nova_diskanti.cloud import host_calls, replacements
from nova_diskanti.cloud.api import Api
from nova_diskanti.cloud.replacements import HostState, Request
from nova_diskanti.collector.records import Node

#: A call may download an image.
_LONGEST_SECONDS = 3600


class Host:
    """Each call raises ``host_calls.Refused`` or ``host_calls.NoAnswer``."""

    def __init__(self, node: Node, api: Api) -> None:
        self.name = node.host
        self._context, self._api = node.context, api

    def inspect(self) -> HostState:
        try:
            return HostState.from_json(self._call("inspect"))
        except host_calls.HostTooOld as error:
            raise host_calls.HostTooOld(
                f'{error}, or see "On a host with an older driver" in the manual'
            ) from None

    def check(self, request: Request) -> None:
        """Ask whether the host would carry out a request. This changes nothing."""
        self._call("check", request=dataclasses.asdict(request))

    def begin(self, request: Request) -> bool:
        """Have the host write its journal. Return whether to start the server again."""
        return bool(self._call("begin", request=dataclasses.asdict(request)))

    def replace(self, request: Request) -> None:
        self._call("replace", request=dataclasses.asdict(request))

    def end(self, server: str) -> None:
        self._call("end", server=server)

    def _call(self, method: str, **arguments: Any) -> Any:
        # A host has no credentials of its own for Glance.
        context = copy.copy(self._context)
        context.auth_token, context.service_catalog = self._api.token_and_catalog(
            "image"
        )
        return host_calls.call(
            context,
            self.name,
            replacements.TARGET,
            method,
            longest=_LONGEST_SECONDS,
            **arguments,
        )

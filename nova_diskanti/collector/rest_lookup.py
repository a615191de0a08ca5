"""Finding the one server or host that a person names, without listing them all."""

import contextlib
import re

from nova_diskanti.cloud.api import NotFound
from nova_diskanti.collector import rest
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.exception import InvalidProblem, suggestion

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_HOST_NAME = re.compile(r"[\w.-]{1,255}", re.ASCII)
_MOST_LISTED = 10


def find(source: rest.Rest, wanted: str) -> Server | Node:
    is_uuid = _UUID.fullmatch(wanted)
    if is_uuid and (found := source.server(wanted.lower())):
        return found
    hosts = source.zones()
    if is_uuid:
        with contextlib.suppress(NotFound):
            path = f"/os-hypervisors/{wanted.lower()}"
            return rest.node(source.api.get("compute", path)["hypervisor"])

    nodes = _nodes(source, wanted, wanted in hosts)
    # Nova takes a name for a regular expression of its database's dialect.
    pattern = re.sub(r"[^0-9A-Za-z\x80-\U0010ffff]", ".", wanted)
    alike = source.servers(name=f"^{pattern}$") if wanted.isprintable() else []
    servers = [one for one in alike if one.name == wanted]
    if len(nodes) + len(servers) == 1:
        return nodes[0] if nodes else servers[0]
    if nodes or servers:
        each = [f"node {one.uuid} ({one.nodename})" for one in nodes]
        each += [f"server {one.uuid} (on {one.host or 'no host'})" for one in servers]
        more = ", ..." if len(each) > _MOST_LISTED else ""
        raise InvalidProblem(
            f"{len(each):,} servers or nodes are called {wanted!r}; give the UUID of "
            f"one: {', '.join(each[:_MOST_LISTED])}{more}"
        )
    if wanted in hosts:
        raise InvalidProblem(
            f"host {wanted!r} has a compute service, but Nova lists no node for it; "
            "if it is new, run nova-manage cell_v2 discover_hosts"
        )
    # One page is enough to suggest a name from.
    page = source.api.get("compute", "/servers", all_tenants="1")["servers"]
    known = [*hosts, *(one.name for one in alike), *(s.get("name") or "" for s in page)]
    raise InvalidProblem(
        f"no server or host is called {wanted!r}{suggestion(wanted, known)}"
    )


def _nodes(source: rest.Rest, wanted: str, is_host: bool) -> list[Node]:
    """Return the nodes that have this name, or whose compute service has."""

    def named(**query: str) -> list[Node]:
        return [n for n in source.nodes(**query) if wanted in (n.host, n.nodename)]

    nodes = []
    if _HOST_NAME.fullmatch(wanted):
        with contextlib.suppress(NotFound):
            nodes = named(hypervisor_hostname_pattern=wanted)
    # A host's name is usually part of its node's, but need not be.
    return named() if is_host and not nodes else nodes

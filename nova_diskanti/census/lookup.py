"""Finding the one server or host that a person names, without listing them all."""

import contextlib
import re

from nova_diskanti.census import records
from nova_diskanti.census.records import Node, Server
from nova_diskanti.cloud.api import Api, NotFound
from nova_diskanti.exception import InvalidProblem, suggestion

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_HOST_NAME = re.compile(r"[\w.-]{1,255}", re.ASCII)
_MOST_LISTED = 10


def find(api: Api, wanted: str) -> Server | Node:
    if _UUID.fullmatch(wanted):
        if found := server(api, wanted.lower()):
            return found
        records.zones(api)  # It names a cell that is down, where Nova gives a 500.
        with contextlib.suppress(NotFound):
            path = f"/os-hypervisors/{wanted.lower()}"
            return Node.of(api.get("compute", path)["hypervisor"])

    hosts = records.zones(api)
    nodes = _nodes(api, wanted, wanted in hosts)
    # Nova takes a name for a regular expression of its database's dialect.
    pattern = re.sub(r"[^0-9A-Za-z\x80-\U0010ffff]", ".", wanted)
    alike = records.servers(api, name=f"^{pattern}$") if wanted.isprintable() else []
    servers = [one for one in alike if one.name == wanted]
    if len(nodes) + len(servers) == 1:
        return nodes[0] if nodes else servers[0]
    if nodes or servers:
        each = [f"node {one.uuid} ({one.nodename})" for one in nodes]
        each += [f"server {one.uuid} (on {one.host or 'no host'})" for one in servers]
        more = ", ..." if len(each) > _MOST_LISTED else ""
        raise InvalidProblem(
            f"{wanted!r} names {len(each):,} things; give the UUID of one: "
            + ", ".join(each[:_MOST_LISTED])
            + more
        )
    if wanted in hosts:
        raise InvalidProblem(
            f"host {wanted!r} has a compute service, but Nova lists no node for it; "
            "if it is new, run nova-manage cell_v2 discover_hosts"
        )
    # One page is enough to guess from.
    page = api.get("compute", "/servers", all_tenants="1")["servers"]
    known = [*hosts, *(one.name for one in alike), *(s.get("name") or "" for s in page)]
    raise InvalidProblem(
        f"no server or host is called {wanted!r}{suggestion(wanted, known)}"
    )


def server(api: Api, uuid: str) -> Server | None:
    try:
        return Server.of(api.get("compute", f"/servers/{uuid}")["server"])
    except NotFound:
        return None


def _nodes(api: Api, wanted: str, is_host: bool) -> list[Node]:
    """Return the nodes that have this name, or whose compute service has."""

    def named(**query: str) -> list[Node]:
        found = api.listing("/os-hypervisors/detail", "hypervisors", **query)
        return [n for n in map(Node.of, found) if wanted in (n.host, n.nodename)]

    nodes = []
    if _HOST_NAME.fullmatch(wanted):
        with contextlib.suppress(NotFound):
            nodes = named(hypervisor_hostname_pattern=wanted)
    # A host's name is usually part of its node's, but need not be.
    return named() if is_host and not nodes else nodes

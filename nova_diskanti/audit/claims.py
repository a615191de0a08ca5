"""Who holds a claim on which node, against who should."""

from collections.abc import Iterable, Iterator

from nova_diskanti.audit.findings import HEAL, Finding, GiveBack, Kind, Release
from nova_diskanti.audit.view import Migration, Server, View


def judge(view: View, stuck_after: float) -> Iterator[Finding]:
    records = view.records
    others = [
        finding
        for consumer in view.claims.keys() - records.servers.keys()
        for finding in _not_a_server(view, consumer)
    ]
    yield from others
    owed = {one.server for one in others if one.remedy == GiveBack()}
    for server in records.servers.values():
        if server.busy:
            yield _busy(view, server, stuck_after)
        elif server.uuid not in owed:
            yield from _at_rest(view, server)


def _busy(view: View, server: Server, stuck_after: float) -> Finding:
    if server.waited > stuck_after and server.uuid in view.claims:
        return Finding(
            Kind.STUCK_BUILD,
            f"holds a claim, but has reached no host in {stuck_after:g} s",
            "A service may have died during the build. Delete the server, which frees "
            "its claim.",
            _hosts(view, view.claims[server.uuid]),
            server.uuid,
            server.uuid,
        )
    return in_progress(server.uuid, f"it is busy: {server.busy}")


def in_progress(server: str, detail: str) -> Finding:
    advice = "These servers are changing, and were left out."
    return Finding(Kind.IN_PROGRESS, detail, advice, server=server)


def _at_rest(view: View, server: Server) -> Iterator[Finding]:
    uuid, held = server.uuid, view.claims.get(server.uuid, {})
    if not server.host:
        if held:
            yield _leak(view, uuid, uuid, f"the server is {server.state}, on no host")
    elif not server.node:
        yield Finding(
            Kind.NOT_CHECKED,
            "Nova and Placement do not both know its compute node",
            "Start nova-compute on its host, or evacuate the server.",
            server.host,
            uuid,
        )
    elif server.node not in held or not held[server.node].amounts:
        if server.launched:
            yield Finding(
                Kind.MISSING_CLAIM,
                "holds no vCPUs or memory on its host",
                "Run `nova-manage placement heal_allocations --force --instance "
                "SERVER`, then the audit with --heal.",
                server.host,
                uuid,
                uuid,
            )
    elif extra := frozenset(
        node
        for node in held.keys() - {server.node}
        if view.nodes[node].host not in server.evacuated
    ):
        detail = f"holds a claim here, but is on {server.host}"
        hosts = _hosts(view, extra)
        yield Finding(
            Kind.LEAKED_CLAIM, detail, HEAL, hosts, uuid, uuid, Release(extra)
        )


def _not_a_server(view: View, consumer: str) -> Iterator[Finding]:
    records, held = view.records, view.claims[consumer]
    if migration := records.migrations.get(consumer):
        if view.is_settled(migration.server):
            yield _ended(view, consumer, migration)
    elif not records.complete:
        return
    elif consumer in records.deleted:
        yield _leak(view, consumer, consumer, "the server is deleted")
    elif any(claim.legs for claim in held.values()):
        # Only Nova's servers are given drives, and its records get archived.
        yield _leak(view, consumer, None, "no server or migration has this UUID")
    else:
        yield foreign(consumer, _hosts(view, held))


def foreign(consumer: str, host: str | None) -> Finding:
    advice = "Nova does not know these consumers. They may be another service's."
    return Finding(Kind.FOREIGN_CLAIM, "holds a claim", advice, host, None, consumer)


def _ended(view: View, uuid: str, migration: Migration) -> Finding:
    server, held = view.records.servers.get(migration.server), view.claims[uuid]
    why = f"its migration {uuid} is {migration.status}"
    if server and migration.undone and server.node in held:
        detail = f"{why}, and has not given the server's claim back"
        return Finding(
            Kind.WRONG_CLAIM, detail, HEAL, server.host, server.uuid, uuid, GiveBack()
        )
    return _leak(view, uuid, migration.server, why)


def _leak(view: View, consumer: str, server: str | None, why: str) -> Finding:
    hosts, detail = _hosts(view, view.claims[consumer]), f"a claim is left, but {why}"
    return Finding(Kind.LEAKED_CLAIM, detail, HEAL, hosts, server, consumer, Release())


def _hosts(view: View, nodes: Iterable[str]) -> str:
    return ", ".join(sorted({view.nodes[node].host for node in nodes}))

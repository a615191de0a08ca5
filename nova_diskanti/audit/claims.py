"""Checking each consumer's allocations against the node that Nova has it on."""

from collections.abc import Iterable, Iterator

from nova_diskanti.audit.findings import HEAL, Finding, GiveBack, Kind, Release
from nova_diskanti.audit.reader import View
from nova_diskanti.collector.records import Migration, Server


def check(view: View, stuck_after: float) -> Iterator[Finding]:
    consumers = view.consumers
    others = [
        finding
        for consumer in view.allocations.keys() - consumers.servers.keys()
        for finding in _not_a_server(view, consumer)
    ]
    yield from others
    owed = {one.server for one in others if one.remedy == GiveBack()}
    for server in consumers.servers.values():
        if server.busy:
            yield _busy(view, server, stuck_after)
        elif server.uuid not in owed:
            yield from _idle(view, server)


def _busy(view: View, server: Server, stuck_after: float) -> Finding:
    if server.waited > stuck_after and server.uuid in view.allocations:
        return Finding(
            Kind.STUCK_BUILD,
            f"has an allocation, but has reached no host in {stuck_after:g} s",
            "A service may have died during the build. Delete the server, which frees "
            "its allocation.",
            _hosts(view, view.allocations[server.uuid]),
            server.uuid,
            server.uuid,
        )
    if server.uuid in view.abandoned:
        return Finding(
            Kind.STUCK_MOVE,
            "is in a move between drives that its host is not running",
            "Start or restart nova-compute on its host, which finishes the move or "
            "undoes it. Until then, the allocations of both drives are kept.",
            server.host,
            server.uuid,
            server.uuid,
        )
    doing = "its disks are changing drives" if server.in_drive_move else server.busy
    return in_progress(server.uuid, f"it is busy: {doing}")


def in_progress(server: str, detail: str) -> Finding:
    advice = "These servers are changing, and were left out."
    return Finding(Kind.IN_PROGRESS, detail, advice, server=server)


def _idle(view: View, server: Server) -> Iterator[Finding]:
    uuid, held = server.uuid, view.allocations.get(server.uuid, {})
    if not server.host:
        if held:
            why = f"the server is {server.vm_state}, on no host"
            yield _leak(view, uuid, uuid, why)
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
                "is allocated no vCPUs or memory on its host",
                "Run `nova-manage placement heal_allocations --force --instance "
                "SERVER`, then the audit with --heal.",
                server.host,
                uuid,
                uuid,
            )
    elif extra := frozenset(
        node
        for node in held.keys() - {server.node}
        if view.nodes[node].host not in server.evacuated_from
    ):
        detail = f"has an allocation here, but is on {server.host}"
        hosts, remedy = _hosts(view, extra), Release(extra)
        yield Finding(Kind.LEAKED_CLAIM, detail, HEAL, hosts, uuid, uuid, remedy)


def _not_a_server(view: View, consumer: str) -> Iterator[Finding]:
    consumers, held = view.consumers, view.allocations[consumer]
    if migration := consumers.migrations.get(consumer):
        if view.is_idle(migration.server):
            yield _ended(view, consumer, migration)
    elif not consumers.complete:
        return
    elif consumer in consumers.deleted:
        yield _leak(view, consumer, consumer, "the server is deleted")
    elif any(one.gb_by_drive for one in held.values()):
        # Only Nova's servers are given drives, and its records get archived.
        yield _leak(view, consumer, None, "no server or migration has this UUID")
    else:
        yield foreign(consumer, _hosts(view, held))


def foreign(consumer: str, host: str | None) -> Finding:
    advice = "Nova does not know these consumers. They may be another service's."
    detail = "has an allocation"
    return Finding(Kind.FOREIGN_CLAIM, detail, advice, host, consumer=consumer)


def _ended(view: View, uuid: str, migration: Migration) -> Finding:
    server, held = view.consumers.servers.get(migration.server), view.allocations[uuid]
    why = f"its migration {uuid} is {migration.status}"
    if server and migration.undone and server.node in held:
        detail = f"{why}, and has not given the server's allocation back"
        return Finding(
            Kind.WRONG_CLAIM, detail, HEAL, server.host, server.uuid, uuid, GiveBack()
        )
    return _leak(view, uuid, migration.server, why)


def _leak(view: View, consumer: str, server: str | None, why: str) -> Finding:
    hosts = _hosts(view, view.allocations[consumer])
    detail = f"an allocation is left, but {why}"
    return Finding(Kind.LEAKED_CLAIM, detail, HEAL, hosts, server, consumer, Release())


def _hosts(view: View, nodes: Iterable[str]) -> str:
    return ", ".join(sorted({view.nodes[node].host for node in nodes}))

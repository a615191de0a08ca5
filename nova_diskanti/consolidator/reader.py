"""The collector's problem, narrowed by all that Nova would check of each move."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence

import nova.conf
from oslo_log import log as logging

from nova_diskanti.cloud import backends
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.collector import migration_blockers, nova_db
from nova_diskanti.collector import problem as problems
from nova_diskanti.collector.moves import hints, move_check
from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Cloud, Node, Server
from nova_diskanti.consolidator import filter_replay, pcpu_fallback
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.consolidator.weights import Shortfalls
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.model import Instance, Move

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


class Reader:
    def __init__(self) -> None:
        self._manager = nova_db.HostManager()
        self._hints_of = functools.cache(hints.read)
        self._planned: move_check.Planned | None = None

    def read(
        self,
        *,
        cold: bool,
        cooldown: float,
        scope: str | None = None,
        drain: bool = False,
    ) -> Reading:
        """Return the cloud as it is, without any cell that is down.

        Stopped instances may move only if ``cold``, and none that has moved in the
        last ``cooldown`` seconds. ``scope`` names an aggregate or a zone. A ``drain``
        moves some that a routine pass leaves alone.
        """
        cloud = nova_db.read(self._manager, cooldown)
        within = None if scope is None else _hosts_in(cloud, scope)
        planned = move_check.Planned(cloud.nodes, self._manager, self._hints_of, drain)
        problem = problems.of_cloud(cloud, cold=cold, drain=drain)
        rules, self._planned = _Rules(cloud, planned), planned
        listed = {instance.name for instance in problem.instances}
        servers = {one.uuid: one for one in cloud.servers if one.uuid in listed}
        instances = [rules.apply(i, servers[i.name]) for i in problem.instances]
        problem = dataclasses.replace(problem, instances=tuple(instances))
        pinned = set(filter(rules.destinations.is_dedicated, servers))
        refusals = functools.partial(
            filter_replay.refusals, rules.destinations, cloud.nodes, servers, instances
        )
        return Reading(
            pcpu_fallback.as_pcpu(problem, pinned),
            within,
            cloud.nodes,
            servers,
            cloud.unread_cells,
            rules.shortfalls.by_server,
            hints.pairs(rules.apart),
            refusals,
        )

    def objection(
        self, move: Move, *, cold: bool, before: Sequence[int] = ()
    ) -> str | None:
        """Say why a move must not be made now, or None if it may.

        Its hosts and drives are those of the last reading. All else is read again.
        """
        if self._planned is None:
            self.read(cold=cold, cooldown=0)
        assert self._planned is not None
        return move_check.objection(move, self._planned, cold=cold, before=before)


class _Rules:
    """What only Nova's database shows: back ends, hints, filters and weighers."""

    def __init__(self, cloud: Cloud, planned: move_check.Planned) -> None:
        self._cloud = cloud
        _, manager, self._hints_of, self._drain = planned
        nodes = {node.uuid: node for node in cloud.nodes.values()}
        #: The nodes on which each server is, or is being built or moved to.
        self._nodes_of: dict[str, set[str]] = defaultdict(set)
        for uuid, node in nodes.items():
            for consumer in (*node.state.instances, *node.tree.allocations):
                self._nodes_of[consumer].add(uuid)
        self._hints = hints.MutualHints(self._hints_of, self._nodes_of)
        self._sets: dict[frozenset[str], frozenset[str]] = {}
        traits = {uuid: node.tree.drive_traits for uuid, node in nodes.items()}
        self.destinations = Destinations(manager, nodes, traits)
        states = {uuid: node.state for uuid, node in nodes.items()}
        self.shortfalls = Shortfalls(manager.weighers, states)
        self.apart: dict[str, set[str]] = {}

    def apply(self, instance: Instance, server: Server) -> Instance:
        """Return an instance with the hosts it may move to, or with why it stays."""
        if not instance.movable:
            return instance
        node = self._cloud.nodes[instance.host]
        try:
            if not (why := self._blocker(server, node)):
                return dataclasses.replace(instance, hosts=self._allowed(server, node))
        except Exception as error:
            # Filters and ports act on what a tenant wrote.
            asked = "Placement" if isinstance(error, ApiError) else "Nova"
            why = f"{asked} cannot say where it may go: {error}"
            LOG.warning("The server stays, as %s", why, instance=server.instance)
        return dataclasses.replace(instance, movable=False, why=why)

    def _blocker(self, server: Server, node: Node) -> str | None:
        if server.disks.bundles and not self.destinations.images_type(node):
            fix = backends.HOW_TO_DECLARE
            return f"the image back end of its host is not known; {fix}"
        if server.uuid in self._cloud.moved:
            return "it was moved recently"
        here = node.state.instances, node.tree.allocations
        if self._hints.has_same_host(server.uuid, *here):
            return hints.SAME_HOST
        names = {node.host.casefold(), node.nodename.casefold()}
        if self._hints_of(server.uuid).forced & names and not self._drain:
            return "an administrator forced it onto its host, so only a drain moves it"
        return None

    def _allowed(self, server: Server, node: Node) -> frozenset[str]:
        spec, kind, uuids = self.destinations.allowed(server, node)
        self.shortfalls.add(kind, spec, uuids, node.uuid)
        apart = self._hints.apart_from(server.uuid)
        group = self._cloud.group_of.get(server.uuid)
        if group and migration_blockers.spreads(group, drain=self._drain):
            apart = apart | {*group.members} - {server.uuid}
        if apart:
            self.apart[server.uuid] = apart
            uuids = uuids.difference(*(self._nodes_of.get(one, ()) for one in apart))
        if uuids not in self._sets:
            self._sets[uuids] = frozenset(self._cloud.name_of[uuid] for uuid in uuids)
        return self._sets[uuids]


def _hosts_in(cloud: Cloud, scope: str) -> frozenset[str]:
    """Return the hosts of the aggregate of that name, or else of the zone."""
    zones = (one.metadata.get("availability_zone") for one in cloud.aggregates)
    known: dict[str, set[str]] = {
        zone: set() for zone in (CONF.default_availability_zone, *zones) if zone
    }
    for node in cloud.nodes.values():
        known[node.zone].add(node.host)
    known |= {one.name: set(one.hosts) for one in cloud.aggregates}
    if scope not in known:
        raise DiskantiError(
            f"no host aggregate or availability zone is named {scope!r}"
            + suggestion(scope, known)
        )
    return frozenset(n for n, node in cloud.nodes.items() if node.host in known[scope])

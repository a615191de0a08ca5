"""Reading every cell, and putting what is found together as a snapshot."""

import dataclasses
import functools
from collections import defaultdict
from typing import Any

import nova.conf
from nova import context as nova_context
from nova import objects, servicegroup
from oslo_log import log as logging

from nova_diskanti.cloud import backends, migration_blockers, nodes
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.trees import Tree, read_trees
from nova_diskanti.consolidator import (
    survey_cells,
    survey_fallback,
    survey_hints,
    survey_kinds,
    survey_replay,
    survey_servers,
)
from nova_diskanti.consolidator.survey_destinations import Destinations, Hosts
from nova_diskanti.consolidator.survey_servers import Resident
from nova_diskanti.consolidator.survey_snapshot import Node, Server, Snapshot
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.model import Flavor, Instance, Problem

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


class Reading:
    """The cloud at one moment. Nodes go by UUID until they enter the snapshot.

    Nova is read before Placement. A server that arrives in between is then a claim
    with no instance, which keeps its host occupied.
    """

    def __init__(
        self,
        hosts: Hosts,
        placement: Placement,
        hints: survey_hints.HintCache,
        *,
        cold: bool,
        cooldown: float,
        drain: bool,
    ) -> None:
        self._context = nova_context.get_admin_context()
        self._hosts = hosts
        self._hints, self._cold, self._drain = hints, cold, drain
        self._states: dict[str, Any] = {}
        self._residents: dict[str, list[Resident]] = {}
        self._moved: set[str] = set()
        self._host_of: dict[str, str] = {}
        #: Nodes that hold something that could not be read.
        self._unread: set[str] = set()
        cells, self._unread_cells = survey_cells.read(hosts, cooldown)
        for cell in cells:
            self._states |= cell.states
            self._moved |= cell.moved
            self._unread |= cell.unread
            for uuid, residents in cell.residents.items():
                # A resize across cells has its instance in both for a moment.
                new = [r for r in residents if r.instance.uuid not in self._host_of]
                self._residents[uuid] = new
                if len(new) < len(residents):
                    self._unread.add(uuid)
            self._host_of |= cell.host_of

        self._groups = objects.InstanceGroupList.get_all(self._context)
        self._group_of = {one: g for g in self._groups for one in g.members}
        trees = read_trees(placement.get, self._states)
        self._unread |= self._states.keys() - trees.keys()
        self._trees = {node: trees.get(node, Tree()) for node in self._states}
        self._claimants = {one for tree in trees.values() for one in tree.claims}
        #: The nodes on which each server is, or has a claim as it is built or moved.
        self._nodes_of: dict[str, set[str]] = defaultdict(set)
        for node, state in self._states.items():
            for consumer in (*state.instances, *self._trees[node].claims):
                self._nodes_of[consumer].add(node)
        self._ties = survey_hints.Ties(hints, self._nodes_of)
        self._apart: dict[str, set[str]] = {}
        self._zone_of = {
            host: one.availability_zone
            for one in hosts.aggs_by_id.values()
            if one.availability_zone
            for host in one.hosts
        }
        self._names = nodes.names(self._states.values())
        with_drives = {n: t.drive_traits or () for n, t in trees.items() if t.drives}
        self._destinations = Destinations(hosts, placement, self._states, with_drives)
        self._sets: dict[frozenset[str], frozenset[str]] = {}
        self._flavors: dict[str, Flavor] = {}

    def snapshot(self, scope: str | None) -> Snapshot:
        within = None if scope is None else self._scope(scope)
        services = servicegroup.API()
        found, hosts, servers, instances = {}, {}, {}, []
        for uuid, name in sorted(self._names.items(), key=lambda item: item[1]):
            state, tree = self._states[uuid], self._trees[uuid]
            found[name] = node = Node(
                uuid,
                state.host,
                state.service["disabled"],
                state.service["disabled_reason"],
                services.service_is_up(state.service),
                tuple(tree.drives),
                self._unread_on(uuid),
                self._zone(state),
                survey_kinds.kind(state, tree, self._destinations.images_type(state)),
            )
            listed = [self._instance(one, node) for one in self._residents[uuid]]
            instances += listed
            hosts[name] = nodes.host(
                name,
                state,
                tree,
                listed,
                enabled=node.up and not node.disabled,
                unread=uuid in self._unread,
            )
            for one in self._residents[uuid]:
                servers[one.instance.uuid] = Server(
                    one.instance.display_name or "", one.stopped, one.volume_backed
                )
        trees = {self._names[uuid]: tree for uuid, tree in self._trees.items()}
        groups = migration_blockers.groups(self._groups, instances, trees)
        problem = Problem(self._flavors, hosts, groups, tuple(instances))
        states = {self._names[uuid]: state for uuid, state in self._states.items()}
        read = {r.instance.uuid: r for here in self._residents.values() for r in here}
        pinned = set(filter(self._destinations.is_dedicated, servers))
        return Snapshot(
            survey_fallback.as_pcpu(problem, pinned),
            within,
            found,
            servers,
            self._unread_cells,
            self._destinations.shortfalls.by_server,
            survey_hints.pairs(self._apart),
            functools.partial(
                survey_replay.refusals, self._destinations, states, read, instances
            ),
        )

    def _zone(self, state: Any) -> str:
        return str(self._zone_of.get(state.host, CONF.default_availability_zone))

    def _unread_on(self, node: str) -> tuple[str, ...]:
        if node not in self._unread:
            return ()
        read = {one.instance.uuid for one in self._residents[node]}
        return tuple(sorted(self._states[node].instances.keys() - read))

    def _instance(self, server: Resident, node: Node) -> Instance:
        uuid = server.instance.uuid
        flavor, drives, fault = nodes.footprint(
            server.instance,
            server.layout,
            self._trees[node.uuid],
            uuid in self._claimants,
        )
        self._flavors[flavor.name] = flavor
        group = self._group_of.get(uuid)
        hard = group.uuid if group and migration_blockers.is_hard(group) else None
        listed = Instance(uuid, flavor.name, self._names[node.uuid], drives, hard)
        try:
            if not (why := self._hindrance(server, node) or fault):
                return dataclasses.replace(listed, hosts=self._allowed(server, node))
        except Exception as error:
            # Filters and ports act on what a tenant wrote.
            LOG.warning("Leaving it in place: %r", error, instance_uuid=uuid)
            asked = "Placement" if isinstance(error, ApiError) else "Nova"
            why = f"{asked} cannot say where it may go: {error}"
        return dataclasses.replace(listed, movable=False, why=why)

    def _hindrance(self, server: Resident, node: Node) -> str | None:
        uuid = server.instance.uuid
        if why := survey_servers.hindrance(server, cold=self._cold, host_up=node.up):
            return why
        state = self._states[node.uuid]
        if server.layout.bundles and not self._destinations.images_type(state):
            return (
                "the image back end of its host is not known; "
                + backends.HOW_TO_DECLARE
            )
        if uuid in self._moved:
            return "it was moved recently"
        if self._ties.holds(uuid, state.instances, self._trees[node.uuid].claims):
            return survey_hints.SAME_HOST
        here = {state.host.casefold(), state.nodename.casefold()}
        if self._hints.of(uuid).forced & here and not self._drain:
            return "an administrator forced it onto its host, so only a drain moves it"
        group = self._group_of.get(uuid)
        if group is None or migration_blockers.spreads(group, drain=self._drain):
            return None
        return migration_blockers.by_group(group, uuid, self._host_of)

    def _allowed(self, server: Resident, node: Node) -> frozenset[str]:
        uuid = server.instance.uuid
        uuids = self._destinations.allowed(server, self._states[node.uuid])
        apart = self._ties.apart_from(uuid)
        if (group := self._group_of.get(uuid)) and migration_blockers.spreads(
            group, drain=self._drain
        ):
            apart = apart | {*group.members} - {uuid}
        if apart:
            self._apart[uuid] = apart
            uuids = uuids.difference(*(self._nodes_of.get(one, ()) for one in apart))
        if uuids not in self._sets:
            self._sets[uuids] = frozenset(self._names[uuid] for uuid in uuids)
        return self._sets[uuids]

    def _scope(self, scope: str) -> frozenset[str]:
        """Return the hosts of the aggregate of that name, or else of the zone."""
        found = self._hosts.aggs_by_id.values()
        known: dict[str, set[str]] = {CONF.default_availability_zone: set()}
        known |= {
            one.availability_zone: set() for one in found if one.availability_zone
        }
        for state in self._states.values():
            known[self._zone(state)].add(state.host)
        known |= {one.name: set(one.hosts) for one in found}
        if scope not in known:
            raise DiskantiError(
                f"no host aggregate or availability zone is named {scope!r}"
                + suggestion(scope, known)
            )
        return frozenset(
            name
            for uuid, name in self._names.items()
            if self._states[uuid].host in known[scope]
        )

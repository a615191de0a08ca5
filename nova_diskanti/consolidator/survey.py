"""The live cloud as a problem, and the last check of a move before it is made."""

import functools
import threading
from collections.abc import Mapping
from typing import Any

from nova import context as nova_context
from nova import exception, objects, servicegroup
from oslo_log import log as logging

from nova_diskanti.cloud import backends, drives, migration_blockers, timeouts
from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.cloud.trees import Drive
from nova_diskanti.consolidator import survey_hints, survey_servers
from nova_diskanti.consolidator.survey_destinations import Destinations, Hosts
from nova_diskanti.consolidator.survey_reading import Reading
from nova_diskanti.consolidator.survey_servers import Resident
from nova_diskanti.consolidator.survey_snapshot import Node, Server, Snapshot
from nova_diskanti.model import Move

__all__ = ["Drive", "Node", "Server", "Snapshot", "Surveyor"]

LOG = logging.getLogger(__name__)


class Surveyor:
    """Reads Nova's databases and Placement as the scheduler does, by nova.conf."""

    def __init__(self) -> None:
        self._hosts = Hosts()
        self._placement = Placement()
        self._services = servicegroup.API()
        self._hints = survey_hints.HintCache()
        self._drain = False
        self._nodes: Mapping[str, Node] = {}
        self._lock = threading.RLock()

    def read(
        self,
        *,
        cold: bool,
        cooldown: float,
        scope: str | None = None,
        drain: bool = False,
    ) -> Snapshot:
        """Return the cloud as it is, without any cell that is down.

        Stopped instances may move only if ``cold``, and none that has moved in the
        last ``cooldown`` seconds. ``scope`` names an aggregate or a zone. A ``drain``
        moves some that a routine pass leaves alone.
        """
        with self._lock:
            self._hosts.refresh()
            self._drain = drain
            reading = Reading(
                self._hosts,
                self._placement,
                self._hints,
                cold=cold,
                cooldown=cooldown,
                drain=drain,
            )
            snapshot = reading.snapshot(scope)
            self._nodes = snapshot.nodes
            return snapshot

    def objection(self, move: Move, *, cold: bool) -> str | None:
        """Say why a move must not be made now, or None if it may.

        Its hosts and drives are those of the last reading. All else is read afresh.
        """
        with self._lock:
            nodes = self._nodes or self.read(cold=cold, cooldown=0).nodes
            for name in (move.source, move.target):
                if name not in nodes:
                    return f"there is no host {name}"
            self._hosts.refresh()
            try:
                check = functools.partial(self._objection, move, cold)
                return timeouts.call(check, nova_context.CELL_TIMEOUT)
            except (exception.InstanceMappingNotFound, exception.InstanceNotFound):
                return "it no longer exists"
            except ApiError:
                raise
            except Exception as error:
                # Filters and ports act on what a tenant wrote.
                LOG.exception("A move cannot be checked.", instance_uuid=move.instance)
                return f"Nova cannot say where it may go: {error}"

    def _objection(self, move: Move, cold: bool) -> str | None:
        context = nova_context.get_admin_context()
        mapping = objects.InstanceMapping.get_by_instance_uuid(context, move.instance)
        if mapping.cell_mapping is None:
            return "it is still being built"
        with nova_context.target_cell(context, mapping.cell_mapping) as there:
            attributes = list(survey_servers.ATTRIBUTES)
            instance = objects.Instance.get_by_uuid(there, move.instance, attributes)
            server = survey_servers.resident(there, instance, instance.get_bdms())

        ends = [self._nodes[move.source].uuid, self._nodes[move.target].uuid]
        records = objects.ComputeNodeList.get_all_by_uuids(there, ends)
        states = {state.uuid: state for state in self._hosts.states(there, records)}
        source, target = map(states.get, ends)
        place = instance.host, instance.node
        if not source or (source.host, source.nodename) != place:
            return f"it is no longer on {move.source}"
        if target is source:
            return f"it is on {move.target} already"
        source_up = self._services.service_is_up(source.service)
        if why := survey_servers.hindrance(server, cold=cold, host_up=source_up):
            return why
        if not target:
            return f"{move.target} is not in its cell"
        if not self._services.service_is_up(target.service):
            return f"{move.target} is down"
        if target.service["disabled"]:
            return f"{move.target} is disabled"
        if why := self._hint_objection(move.instance, source, target):
            return why
        if why := _group_objection(server, target, self._drain):
            return why

        node = self._nodes[move.target]
        read = {n: backends.read_drive_traits(self._placement.get, n) for n in ends}
        with_drives = {n: traits for n, traits in read.items() if traits is not None}
        destinations = Destinations(self._hosts, self._placement, states, with_drives)
        if not destinations.takes_now(server, source, target):
            return f"{move.target} has no room for it, or Nova's filters refuse it"
        return _drive_objection(server, move, node, destinations.summaries)

    def _hint_objection(self, uuid: str, source: Any, target: Any) -> str | None:
        here, there = self._on(source), self._on(target)
        ties = survey_hints.Ties(self._hints, here | there)
        if ties.holds(uuid, here):
            return survey_hints.SAME_HOST
        if clash := ties.apart_from(uuid) & there:
            return f"a different_host hint keeps it from {min(clash)} on {target.host}"
        return None

    def _on(self, state: Any) -> set[str]:
        """Return the servers on a node, and those on their way to it."""
        claims = self._placement.get(f"/resource_providers/{state.uuid}/allocations")
        return {*state.instances, *claims["allocations"]}


def _group_objection(server: Resident, target: Any, drain: bool) -> str | None:
    """Check the server group, with members that are on their way to the target."""
    context, uuid = server.context, server.instance.uuid
    try:
        group = objects.InstanceGroup.get_by_instance_uuid(context, uuid)
    except exception.InstanceGroupNotFound:
        return None
    filters = {"uuid": group.members, "deleted": False}
    members = objects.InstanceList.get_by_filters(context, filters, expected_attrs=[])
    hosts = {one.uuid: one.host for one in members if one.host}
    hosts[uuid] = server.instance.host
    if group.policy != "anti-affinity" and not migration_blockers.spreads(
        group, drain=drain
    ):
        return migration_blockers.by_group(group, uuid, hosts)
    moving = objects.MigrationList.get_in_progress_by_host_and_node(
        context, target.host, target.nodename
    )
    there = {one for one, host in hosts.items() if host == target.host}
    there |= {migration.instance_uuid for migration in moving} & hosts.keys()
    if len(there - {uuid}) >= migration_blockers.max_per_host(group):
        return f"it would break {group.policy} group {group.name} on {target.host}"
    return None


def _drive_objection(
    server: Resident, move: Move, node: Node, summaries: Json
) -> str | None:
    sizes = server.layout.sizes
    if len(move.disks) != len(sizes):
        return "its disks have changed"
    if not node.drives:
        return None
    if len(set(move.disks)) < len(sizes):
        return "two of its disks would share a drive"
    providers = Providers(summaries)
    for index, size in zip(move.disks, sizes, strict=True):
        if not 0 <= index < len(node.drives):
            return f"{move.target} has no drive {index}"
        drive = node.drives[index]
        summary = summaries.get(drive.uuid)
        if summary is None or not drives.is_open(summary["traits"]):
            return f"drive {drive.id} of {move.target} takes no new disks"
        if providers.free(drive.uuid, drives.RESOURCE_CLASS) < size:
            return f"drive {drive.id} of {move.target} has less than {size} GB free"
    return None

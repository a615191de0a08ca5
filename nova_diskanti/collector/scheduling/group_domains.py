"""The racks or zones that hold the members of an anti-affinity group.

A member is on its host. While it is built or moved, it is also where its allocation
is, and on the host that it is leaving. None of this is in the copy of the cloud, and
the time to read it depends on the group's size alone.
"""

import functools
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import nova.conf
import os_resource_classes as orc
from nova import exception, objects
from nova.compute import vm_states
from nova.db.api import api as api_db
from nova.db.api import models
from oslo_serialization import jsonutils

from nova_diskanti import conf
from nova_diskanti.cloud import aggregates, groups, lookups
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import cells, consumers, migration_blockers
from nova_diskanti.collector.records import Aggregate, Node
from nova_diskanti.model.problem import Across, Domain

CONF = nova.conf.CONF
conf.register_opts(CONF)

_POLL_SECONDS = 0.1
#: In these, a resize has left its source host, and may still go back to it.
_REVERTIBLE = ("post-migrating", "finished", "reverting")


@dataclass(frozen=True)
class Domains:
    """A group that allows ``limit`` members in each rack, or in each zone."""

    across: Across
    limit: int
    members: dict[Domain, set[str]]

    def of(self, node: Node) -> Domain:
        return _domain(self.across, node.host, node.aggregates)

    def name(self, node: Node) -> str | None:
        """Return a node's rack or zone, or None if it is in no rack."""
        across, name = self.of(node)
        return name if across is self.across else None

    def free(self, domain: Domain, but: Collection[str] = ()) -> int:
        """Return how many more members fit, were those in ``but`` not there."""
        there = self.members.get(domain, set())
        return max(0, self.limit - len(there.difference(but)))


class _Member(NamedTuple):
    flavor: Any
    hosts: set[str]
    #: Whether its allocation may be on another host.
    is_moving: bool


def members(context: Any, group: Any) -> set[str]:
    """Read a group again: a member may have joined since the request was sent."""
    try:
        if "uuid" in group:
            group = objects.InstanceGroup.get_by_uuid(context, group.uuid)
    except exception.InstanceGroupNotFound:
        return set()
    return set(group.members or ())


def read(
    context: Any,
    group: Any,
    uuids: Collection[str],
    asked: Mapping[str, Any],
    after_earlier: bool = False,
) -> Domains | None:
    """Locate the members in ``uuids``, or return None if the group is across hosts.

    ``asked`` has the flavors of those that are being scheduled. With
    ``after_earlier``, this first waits for the builds that were asked for before those.
    Raises ApiError if Placement does not answer.
    """
    flavors = _stored_flavors(context, set(uuids) - asked.keys()) | dict(asked)
    if groups.widest(flavors.values()) is Across.HOST:
        return None
    if after_earlier:
        _wait_for_earlier(context, asked, uuids)

    cell_of = consumers.cells_of(uuids)
    found, unread = _in_cells(cell_of)
    unknown = {uuid for uuid in flavors if uuid not in cell_of} | unread
    # A request spec keeps the flavor of a resize that failed.
    flavors = {uuid: flavors[uuid] for uuid in unknown & flavors.keys()}
    flavors |= {uuid: one.flavor for uuid, one in found.items()} | dict(asked)
    if (across := groups.widest(flavors.values())) is Across.HOST:
        return None

    nodes = _claimed_nodes(unknown | {u for u, one in found.items() if one.is_moving})
    host_of = _hosts(context, set().union(*nodes.values()))
    places = {uuid: one.hosts for uuid, one in found.items()}
    for uuid, own in nodes.items():
        places[uuid] = places.get(uuid, set()) | {host_of.get(n, n) for n in own}
    within = _aggregates(context, set().union(*places.values()))
    # Nova mirrors its aggregates in Placement, which answers for a cell that is down.
    for node in set().union(*nodes.values()) - host_of.keys():
        mirrored = Placement().get(f"/resource_providers/{node}/aggregates")
        within[node] = list(_by_uuid(context, mirrored["aggregates"]).values())

    located = defaultdict(set)
    for uuid, hosts in places.items():
        for host in hosts:
            located[_domain(across, host, within[host.lower()])].add(uuid)
    return Domains(across, migration_blockers.max_per_host(group), dict(located))


def _wait_for_earlier(
    context: Any, asked: Collection[str], uuids: Collection[str]
) -> None:
    """Wait until each is claimed or refused, or none has been for ``lookup_wait``."""
    waiting, since = _created_before(context, asked, uuids), time.monotonic()
    while waiting and time.monotonic() - since < CONF.diskanti.lookup_wait:
        nodes = _claimed_nodes(_created_before(context, asked, waiting))
        unclaimed = {uuid for uuid in nodes if not nodes[uuid]}
        if unclaimed == waiting:
            time.sleep(_POLL_SECONDS)
        else:
            waiting, since = unclaimed, time.monotonic()


def _domain(across: Across, host: str, within: Collection[Any]) -> Domain:
    zone = aggregates.zone(within, CONF.default_availability_zone)
    return across.domain(host, aggregates.settings(within).rack, zone)


def _in_cells(cell_of: Mapping[str, Any]) -> tuple[dict[str, _Member], set[str]]:
    """Return the members that exist, and those whose cell does not answer."""
    uuids = defaultdict(list)
    for uuid, cell in cell_of.items():
        uuids[cell.uuid].append(uuid)

    def of_cell(there: Any) -> dict[str, _Member]:
        living = {"deleted": False, "soft_deleted": True}
        found = objects.InstanceList.get_by_filters(
            there, living | {"uuid": uuids[there.cell_uuid]}, expected_attrs=["flavor"]
        )
        return {instance.uuid: _member(there, instance) for instance in found}

    asked = {cell.uuid: cell for cell in cell_of.values() if not cell.is_cell0()}
    wait = CONF.diskanti.lookup_wait
    answers, errors = cells.gather_responsive(asked.values(), of_cell, wait)
    found = {uuid: one for part in answers.values() for uuid, one in part.items()}
    return found, {uuid for cell in errors for uuid in uuids[cell]}


def _member(there: Any, instance: Any) -> _Member:
    hosts = {instance.host}
    unsettled = instance.vm_state in (vm_states.BUILDING, vm_states.RESIZED)
    if is_moving := bool(instance.task_state or unsettled):
        own = {"instance_uuid": instance.uuid, "status": _REVERTIBLE}
        moves = objects.MigrationList.get_by_filters(there, own)
        hosts |= {move.source_compute for move in moves}
    return _Member(instance.flavor, set(filter(None, hosts)), is_moving)


def _claimed_nodes(uuids: Collection[str]) -> dict[str, set[str]]:
    calls = {uuid: functools.partial(Placement().claims, uuid) for uuid in uuids}
    return {
        uuid: {p for p, one in held.items() if orc.MEMORY_MB in one["resources"]}
        or set(held)  # A bare metal node.
        for uuid, held in lookups.results(calls, None).items()
    }


def _hosts(context: Any, nodes: Collection[str]) -> dict[str, str]:
    """Return the host of each node whose cell answers."""
    if not nodes:
        return {}
    answers, _ = cells.gather_responsive(
        [c for c in objects.CellMappingList.get_all(context) if not c.is_cell0()],
        lambda there: objects.ComputeNodeList.get_all_by_uuids(there, list(nodes)),
        CONF.diskanti.lookup_wait,
    )
    return {node.uuid: node.host for found in answers.values() for node in found}


@api_db.context_manager.reader
def _stored_flavors(context: Any, uuids: Collection[str]) -> dict[str, Any]:
    """Return flavors with only their extra specs. A group lists deleted members too."""
    spec, mapping = models.RequestSpec, models.InstanceMapping
    rows = (
        context.session.query(spec.instance_uuid, spec.spec)
        .join(mapping, mapping.instance_uuid == spec.instance_uuid)
        .filter(spec.instance_uuid.in_(uuids), mapping.queued_for_delete.is_not(True))
    )
    found = {}
    for uuid, text in rows if uuids else ():
        flavor = jsonutils.loads(text)["nova_object.data"]["flavor"]["nova_object.data"]
        found[uuid] = objects.Flavor(extra_specs=flavor.get("extra_specs", {}))
    return found


@api_db.context_manager.reader
def _created_before(
    context: Any, asked: Collection[str], uuids: Collection[str]
) -> set[str]:
    """Return the members whose build requests are older than those ``asked``."""
    table = models.BuildRequest
    rows = context.session.query(table.instance_uuid, table.id)
    ids = dict(rows.filter(table.instance_uuid.in_({*asked, *uuids})).all())
    first = min((ids[uuid] for uuid in asked if uuid in ids), default=0)
    return {uuid for uuid in ids if ids[uuid] < first}


@api_db.context_manager.reader
def _aggregates(context: Any, hosts: Collection[str]) -> dict[str, list[Aggregate]]:
    """Return each host's aggregates, by its name in lower case, as Nova matches it.

    Nova's own query loads every host of each, and a zone may have the whole cloud.
    """
    member = models.AggregateHost
    rows = (
        context.session.query(member.host, models.Aggregate.uuid)
        .join(models.Aggregate, models.Aggregate.id == member.aggregate_id)
        .filter(member.host.in_(hosts))
        .all()
    )
    known = _by_uuid(context, {uuid for _, uuid in rows})
    within = defaultdict(list)
    for host, uuid in rows:
        if uuid in known:
            within[host.lower()].append(known[uuid])
    return within


@api_db.context_manager.reader
def _by_uuid(context: Any, uuids: Collection[str]) -> dict[str, Aggregate]:
    """Return those of the aggregates that have any metadata, without their hosts."""
    table, entry = models.Aggregate, models.AggregateMetadata
    rows = (
        context.session.query(table.uuid, table.name, entry.key, entry.value)
        .join(entry, entry.aggregate_id == table.id)
        .filter(table.uuid.in_(uuids))
    )
    metadata: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for uuid, name, key, value in rows:
        metadata[uuid, name][key] = value
    return {key[0]: Aggregate(*key, own, ()) for key, own in metadata.items()}

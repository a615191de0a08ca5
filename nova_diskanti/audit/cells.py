"""Reading Nova's databases."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from nova import block_device, objects
from nova import context as nova_context
from nova.compute import utils as compute_utils
from nova.compute import vm_states
from oslo_utils import timeutils

from nova_diskanti.audit.view import Migration, Records, Server
from nova_diskanti.cloud import cells, disks, evacuations

_UNDER_WAY = (
    *("accepted", "queued", "preparing", "running", "pre-migrating", "migrating"),
    *("post-migrating", "finished", "confirming", "reverting"),
)
_UNDONE = ("cancelled", "error", "failed", "reverted")
#: An evacuation is this until its source has cleaned up.
_EVACUATED = "done"
_UNSCHEDULED = ("evacuation", "accepted")
_UUIDS_AT_ONCE = 500
#: Seconds to read a cell's servers, once it has shown that it answers.
_PATIENCE = 900

#: The provider of each compute node, by the names of its host and itself.
Providers = Mapping[tuple[str, str], str]


class Cells:
    """Every cell, cell0 too. One that fails is not asked again."""

    def __init__(self) -> None:
        self._context = nova_context.get_admin_context()
        self._cells = objects.CellMappingList.get_all(self._context)
        #: Why each cell could not be read, by name.
        self.failed: dict[str, str] = {}

    def nodes(self) -> list[Any]:
        """Return the compute nodes, each with the context of its cell."""
        found = self._gather(
            nova_context.CELL_TIMEOUT,
            lambda there: [(there, n) for n in objects.ComputeNodeList.get_all(there)],
        )
        return [pair for pairs in found.values() for pair in pairs]

    def records(
        self, uuids: Collection[str], providers: Providers, everyone: bool
    ) -> Records:
        """Look up these UUIDs and, with ``everyone``, all other servers."""
        records = Records()
        # First: a server is in its cell before its build request goes.
        for request in objects.BuildRequestList.get_all(self._context):
            if everyone or request.instance_uuid in uuids:
                uuid, waited = request.instance_uuid, _age(request)
                records.servers[uuid] = Server(
                    uuid, vm_states.BUILDING, busy="scheduling", waited=waited
                )
        parts = self._gather(
            _PATIENCE, lambda there: _read(there, uuids, providers, everyone)
        )
        homes = self._homes({uuid for p in parts.values() for uuid in p.servers})
        for cell, part in parts.items():
            # A move between cells has its server in both, and a build that reached
            # the conductor twice is in cell0 too. Only its own cell says it is at rest.
            for uuid, server in part.servers.items():
                other = records.servers.get(uuid)
                if (server.busy or homes.get(uuid, cell) == cell) and not (
                    other and other.busy
                ):
                    records.servers[uuid] = server
            records.migrations |= part.migrations
            records.deleted |= part.deleted
        records.complete = not self.failed
        known = {*records.servers, *records.migrations, *records.deleted}
        for only in _batches(set(uuids) - known):
            self._add_mapped(records, only["uuid"])
        return records

    def _homes(self, uuids: Collection[str]) -> dict[str, str]:
        """Return the cell to which each server is mapped."""
        lookup = objects.InstanceMappingList.get_by_instance_uuids
        return {
            mapping.instance_uuid: mapping.cell_mapping.uuid
            for only in _batches(uuids)
            for mapping in lookup(self._context, only["uuid"])
            if mapping.cell_mapping
        }

    def _add_mapped(self, records: Records, uuids: list[str]) -> None:
        """Add servers that no cell lists, such as one deleted before it had a cell."""
        found = objects.InstanceMappingList.get_by_instance_uuids(self._context, uuids)
        for mapping in found:
            uuid = mapping.instance_uuid
            if mapping.cell_mapping is None or mapping.queued_for_delete:
                records.deleted.add(uuid)
            else:
                records.servers[uuid] = Server(
                    uuid, "", busy="its cell does not list it"
                )

    def _gather(self, timeout: int, read: Callable[[Any], Any]) -> dict[str, Any]:
        """Return the answer of each cell that gives one, by the cell's UUID."""
        asked = {c.uuid: c for c in self._cells if c.identity not in self.failed}
        answers, errors = cells.gather(asked.values(), read, timeout)
        self.failed |= {asked[uuid].identity: repr(errors[uuid]) for uuid in errors}
        return answers


def _read(
    context: Any, uuids: Collection[str], providers: Providers, everyone: bool
) -> Records:
    records = Records()
    past = context.elevated(read_deleted="yes")
    living = {"deleted": False, "soft_deleted": True}
    instances: dict[str, Any] = {}
    for only in [{}] if everyone else _batches(uuids):
        found = objects.InstanceList.get_by_filters(
            context, living | only, expected_attrs=["flavor"]
        )
        instances |= {instance.uuid: instance for instance in found}

    for only in _batches(set(uuids) - instances.keys()):
        found = objects.InstanceList.get_by_filters(past, dict(only), expected_attrs=[])
        records.deleted |= {instance.uuid for instance in found if instance.deleted}
        for move in objects.MigrationList.get_by_filters(past, only):
            undone = _is_undone(context, move, instances.get(move.instance_uuid))
            status = "deleted" if move.deleted else move.status
            records.migrations[move.uuid] = Migration(
                move.instance_uuid, status, undone
            )

    moves = defaultdict(list)
    open_moves = {"status": [*_UNDER_WAY, _EVACUATED]}
    for move in objects.MigrationList.get_by_filters(context, open_moves):
        moves[move.instance_uuid].append(move)
    for only in _batches(instances):
        mappings = objects.BlockDeviceMappingList.bdms_by_instance_uuid(
            context, only["uuid"]
        )
        for uuid in only["uuid"]:
            own = mappings.get(uuid, objects.BlockDeviceMappingList(objects=[]))
            server = _server(context, instances[uuid], moves[uuid], providers)
            records.servers[uuid] = _with_disks(server, context, instances[uuid], own)
    return records


def _server(
    context: Any, instance: Any, moves: list[Any], providers: Providers
) -> Server:
    state = instance.vm_state
    host = None if state == vm_states.SHELVED_OFFLOADED else instance.host
    # An evacuation that is accepted goes on only for as long as its task does.
    moves = [m for m in moves if (m.migration_type, m.status) != _UNSCHEDULED]
    doing = [
        None if evacuations.has_failed(context, instance) else instance.task_state,
        state if state in (vm_states.BUILDING, vm_states.RESIZED) else None,
        *(f"migration {m.uuid} is {m.status}" for m in moves if m.status in _UNDER_WAY),
    ]
    return Server(
        instance.uuid,
        state,
        host,
        providers.get((host or "", instance.node)),
        busy=next(filter(None, doing), None),
        waited=_age(instance) if state == vm_states.BUILDING and not host else 0,
        launched=bool(instance.launched_at),
        evacuated=frozenset(m.source_compute for m in moves if m.status == _EVACUATED),
    )


def _with_disks(server: Server, context: Any, instance: Any, mappings: Any) -> Server:
    on_volume = compute_utils.is_volume_backed_instance(context, instance, mappings)
    try:
        image = None if instance.flavor.root_gb or on_volume else instance.image_meta
        layout = disks.layout(instance.flavor, mappings, is_bfv=on_volume, image=image)
    except disks.InvalidLayout:
        return server
    # The driver maps each part of a split. Stock Nova splits nothing.
    mapped = sum(map(block_device.new_format_is_ephemeral, mappings))
    required = {f"disk.eph{index}" for index in range(mapped)}
    required |= set() if on_volume else {disks.ROOT}
    required |= {"disk.local"} & {d for bundle in layout.bundles for d in bundle.disks}
    return dataclasses.replace(server, layout=layout, required=frozenset(required))


def _is_undone(context: Any, move: Any, instance: Any) -> bool:
    if instance is None or move.status not in _UNDONE:
        return False
    mine = {"instance_uuid": instance.uuid}
    last = max(
        (other.id for other in objects.MigrationList.get_by_filters(context, mine)),
        default=None,
    )
    return bool(
        move.id == last
        and move.source_node == instance.node
        and move.old_instance_type_id in (None, instance.flavor.id)
    )


def _batches(uuids: Collection[str]) -> list[dict[str, Any]]:
    ordered = sorted(uuids)
    starts = range(0, len(ordered), _UUIDS_AT_ONCE)
    return [{"uuid": ordered[start : start + _UUIDS_AT_ONCE]} for start in starts]


def _age(record: Any) -> float:
    return float((timeutils.utcnow(True) - record.created_at).total_seconds())

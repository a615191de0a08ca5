"""One call to the scheduler, with everything that can be learnt of it alone."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import nova.conf
from nova import exception, objects
from nova.scheduler.client import report
from oslo_log import log as logging
from oslo_serialization import jsonutils

from nova_diskanti.cloud import allocations, disks, migration_journal, resource_requests
from nova_diskanti.collector import cells, migration_blockers
from nova_diskanti.collector.scheduling.origin import Origin

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: Fields of a request spec that differ between requests and that no filter reads.
_INCIDENTAL = frozenset({"instance_uuid", "num_instances", "nova_object.changes"})


@dataclass(frozen=True, eq=False)
class Request:
    """Instances of one request spec, to be placed all or none.

    Requests of one ``kind`` get the same answers from Placement and the filters.
    ``queries`` holds the Placement query and, for pinned CPUs, Nova's fallback.
    """

    context: Any
    spec: Any
    instances: tuple[str, ...]
    layout: disks.Layout
    is_move: bool
    alternates: int
    queries: tuple[Any, ...]
    kind: str
    #: The drives that a consolidation pass wants for this move, as in its JournalEntry.
    planned_drives: tuple[str, ...] = ()
    origin: Origin | None = None
    #: Called before each attempt for which Placement has candidates.
    on_candidates: Callable[[], None] = lambda: None

    @property
    def forced(self) -> bool:
        """Whether an administrator named the host in the way that skips filters."""
        return bool(self.spec.force_hosts or self.spec.force_nodes)

    @property
    def group(self) -> Any:
        return self.spec.instance_group

    @property
    def group_key(self) -> str:
        return self.group.uuid if "uuid" in self.group else self.group.name

    @property
    def policy(self) -> str | None:
        """The server group policy that this request must follow."""
        return None if self.group is None or self.forced else self.group.policy

    @property
    def max_per_host(self) -> int:
        return migration_blockers.max_per_host(self.group)

    def read_members(self) -> set[str]:
        """Read the group again: a member may have joined since the request was sent."""
        group = self.group
        try:
            if "uuid" in group:
                group = objects.InstanceGroup.get_by_uuid(self.context, group.uuid)
        except exception.InstanceGroupNotFound:
            return set()
        return set(group.members or ())

    @property
    def home_cell(self) -> str | None:
        """The cell that a moving instance is in."""
        cell = resource_requests.destination(self.spec, "cell")
        return cell.uuid if cell else None

    @property
    def only_cell(self) -> str | None:
        if self.home_cell and not self.spec.requested_destination.allow_cross_cell_move:
            return self.home_cell
        return None


class Needs(NamedTuple):
    """What a request needs of drives. Its request spec alone does not say."""

    layout: disks.Layout
    is_move: bool
    planned_drives: tuple[str, ...]
    origin: Origin | None


def needs(context: Any, spec: Any, instances: Sequence[str]) -> Needs:
    """Read the instances' disks, or raise NoValidHost with what is wrong with them."""
    mappings, instance = _existing(context, instances)
    try:
        layout = disks.layout(
            spec.flavor,
            mappings,
            is_bfv="is_bfv" in spec and spec.is_bfv,
            current_flavor=instance and instance.flavor,
            image=spec.image if "image" in spec else None,
        )
    except disks.InvalidLayout as error:
        LOG.warning("Invalid disk layout: %s.", error, instance_uuid=instances[0])
        raise exception.NoValidHost(reason=f"Invalid disk layout: {error}.") from error
    is_move = instance is not None
    planned = _planned_drives(spec, instances[0]) if is_move else ()
    return Needs(layout, is_move, planned, Origin.of(spec, instance, layout))


def prepare(
    context: Any,
    spec: Any,
    instances: Sequence[str],
    host_manager: Any,
    with_alternates: bool,
) -> Request:
    """Read a request. It has joined no batch yet, so it can only fail itself."""
    context = context.elevated()
    layout, is_move, planned_drives, origin = needs(context, spec, instances)

    queries = resource_requests.queries(context, spec, host_manager)
    kind = [filtered_fields(spec), layout.sizes, instances if is_move else None]
    return Request(
        context,
        spec,
        tuple(instances),
        layout,
        is_move,
        CONF.scheduler.max_attempts - 1 if with_alternates else 0,
        queries,
        jsonutils.dumps(kind, sort_keys=True),
        planned_drives,
        origin,
    )


def filtered_fields(spec: Any, *ignored: str) -> Any:
    """Return the fields of a request spec that a filter may read, as plain data."""
    names = _INCIDENTAL.union(ignored)

    def without(value: Any) -> Any:
        if isinstance(value, dict):
            return {k: without(v) for k, v in value.items() if k not in names}
        return value

    fields = spec.obj_to_primitive()["nova_object.data"]
    fields.pop("id", None)
    return without(fields)


def _planned_drives(spec: Any, instance: str) -> tuple[str, ...]:
    """Look for a pass's journal entry, if the move names its host as a pass does."""
    if not resource_requests.destination(spec, "host"):
        return ()
    path = f"/traits?name=startswith:{migration_journal.prefix_of(instance)}"
    reply = report.report_client_singleton().get(path, version=allocations.VERSION)
    if reply.status_code == 200:
        for trait in reply.json()["traits"]:
            with contextlib.suppress(ValueError):
                return migration_journal.JournalEntry.parse(trait).drives
    return ()


def _existing(context: Any, instances: Sequence[str]) -> tuple[Sequence[Any], Any]:
    """Return the block device mappings, and the instance if it exists."""
    for uuid in instances:
        try:
            build = objects.BuildRequest.get_by_instance_uuid(context, uuid)
        except exception.BuildRequestNotFound:
            continue
        return build.block_device_mappings or (), None

    uuid = instances[0]

    def read(there: Any) -> tuple[Sequence[Any], Any]:
        instance = objects.Instance.get_by_uuid(there, uuid, ["flavor"])
        return instance.get_bdms(), instance

    try:
        cell = objects.InstanceMapping.get_by_instance_uuid(context, uuid).cell_mapping
        if cell is not None:
            return cells.read(context, cell, read)
    except (exception.InstanceMappingNotFound, exception.InstanceNotFound):
        pass
    # Deleted while it waited. The conductor notices, and drops our claim.
    return (), None

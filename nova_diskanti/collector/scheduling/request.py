"""One call to the scheduler, with everything that can be learnt of it alone."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import nova.conf
from nova import exception, objects
from nova.compute import task_states
from nova.db.api import api as api_db
from nova.db.api import models as api_models
from nova.objects import base
from nova.scheduler.client import report
from nova.scheduler.filters.aggregate_multitenancy_isolation import (
    AggregateMultiTenancyIsolation,
)
from oslo_log import log as logging
from oslo_serialization import jsonutils

from nova_diskanti.cloud import (
    allocations,
    disks,
    groups,
    migration_journal,
    resource_requests,
)
from nova_diskanti.collector import cells, migration_blockers
from nova_diskanti.collector.scheduling import group_domains, resizes
from nova_diskanti.collector.scheduling.origin import Origin

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: Fields of a request spec that differ between requests and that no filter reads.
_INCIDENTAL = frozenset({"instance_uuid", "num_instances"})


@dataclass(frozen=True, eq=False)
class Request:
    """Instances of one request spec, to be placed all or none.

    Requests of one ``kind`` get the same answers from Placement and the filters.
    ``queries`` holds the Placement query and, for pinned CPUs, Nova's fallback,
    each under its query string.
    """

    context: Any
    spec: Any
    instances: tuple[str, ...]
    layout: disks.Layout
    is_move: bool
    alternates: int
    queries: Mapping[str, Any]
    kind: str
    #: The drives that a consolidation pass wants for this move, as in its JournalEntry.
    planned_drives: tuple[str, ...] = ()
    origin: Origin | None = None
    #: Called before each attempt for which Placement has candidates.
    on_candidates: Callable[[], None] = lambda: None
    #: When its build request was last seen, which shows that the conductor waited.
    waited_at: float = -math.inf
    #: Whether it is a resize or a cold migration.
    is_cold: bool = False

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
        return group_domains.members(self.context, self.group)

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

    def cells(self, host_manager: Any) -> Sequence[Any]:
        """Return the cells that the request may use."""
        if self.only_cell:
            return [self.spec.requested_destination.cell]
        return host_manager.enabled_cells


class Needs(NamedTuple):
    """What a request needs of drives. Its request spec alone does not say."""

    layout: disks.Layout
    is_move: bool
    planned_drives: tuple[str, ...]
    origin: Origin | None
    has_build_request: bool
    is_cold: bool


def needs(context: Any, spec: Any, instances: Sequence[str]) -> Needs:
    """Read the instances' disks, or raise a refusal with what is wrong with them."""
    mappings, instance, has_build_request = _existing(context, instances)
    is_cold = instance is not None and instance.task_state == task_states.RESIZE_PREP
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
        raise resizes.refusal(f"Invalid disk layout: {error}.", is_cold) from error
    try:
        groups.across(spec.flavor)
    except disks.InvalidLayout as error:
        LOG.warning("Invalid extra spec: %s.", error, instance_uuid=instances[0])
        raise resizes.refusal(f"Invalid extra spec: {error}.", is_cold) from error
    is_move = instance is not None
    planned = _planned_drives(spec, instances[0]) if is_move else ()
    origin = Origin.of(spec, instance, layout)
    return Needs(layout, is_move, planned, origin, has_build_request, is_cold)


def prepare(
    context: Any,
    spec: Any,
    instances: Sequence[str],
    host_manager: Any,
    with_alternates: bool,
) -> Request:
    """Read a request. It has joined no batch yet, so it can only fail itself."""
    context = context.elevated()
    started = time.monotonic()
    found = needs(context, spec, instances)
    layout, is_move, planned_drives, origin, is_new, is_cold = found

    queries = resource_requests.queries(context, spec, host_manager)
    owner = () if _reads_owner(host_manager) else ("project_id", "user_id")
    kind = [filtered_fields(spec, *owner), layout.needs, instances if is_move else None]
    return Request(
        context,
        spec,
        tuple(instances),
        layout,
        is_move,
        CONF.scheduler.max_attempts - 1 if with_alternates else 0,
        {query.to_querystring(): query for query in queries},
        jsonutils.dumps(kind, sort_keys=True),
        planned_drives,
        origin,
        waited_at=started if is_new else -math.inf,
        is_cold=is_cold,
    )


def filtered_fields(spec: Any, *ignored: str) -> Any:
    """Return the fields of a request spec that a filter may read, as plain data."""
    names, prefix = _INCIDENTAL.union(ignored), base.get_attrname("")

    def plain(value: Any) -> Any:
        if isinstance(value, base.NovaObject):
            # obj_to_primitive() takes time in the square of an object's fields.
            return {
                name: plain(field)
                for key, field in vars(value).items()
                if (name := key.removeprefix(prefix)) != key and name not in names
            }
        if isinstance(value, dict):
            return {str(key): plain(one) for key, one in value.items()}
        if isinstance(value, list | tuple):
            return [plain(one) for one in value]
        if isinstance(value, set):
            return sorted(map(str, value))
        return value if isinstance(value, int | float | None) else str(value)

    fields = plain(spec)
    fields.pop("id", None)
    return fields


def _reads_owner(host_manager: Any) -> bool:
    """Say whether a filter or a weigher may read a request's project or user."""
    return any(
        isinstance(one, AggregateMultiTenancyIsolation)
        or not type(one).__module__.startswith(("nova.scheduler.", "nova_diskanti."))
        for one in (*host_manager.enabled_filters, *host_manager.weighers)
    )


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


@api_db.context_manager.reader
def _mappings_to_build(context: Any, uuid: str) -> Sequence[Any] | None:
    """Return None if there is no build request. Loading all of one is slow."""
    column = api_models.BuildRequest.block_device_mappings
    row = context.session.query(column).filter_by(instance_uuid=uuid).first()
    if row is None:
        return None
    load = objects.BlockDeviceMappingList.obj_from_primitive
    return load(jsonutils.loads(row[0]), context) if row[0] else ()


def _existing(
    context: Any, instances: Sequence[str]
) -> tuple[Sequence[Any], Any, bool]:
    """Return the block device mappings, any instance, and whether it is to be built."""
    for uuid in instances:
        if (mappings := _mappings_to_build(context, uuid)) is not None:
            return mappings, None, True

    uuid = instances[0]

    def read(there: Any) -> tuple[Sequence[Any], Any, bool]:
        instance = objects.Instance.get_by_uuid(there, uuid, ["flavor"])
        return instance.get_bdms(), instance, False

    try:
        cell = objects.InstanceMapping.get_by_instance_uuid(context, uuid).cell_mapping
        if cell is not None:
            return cells.read(context, cell, read)
    except (exception.InstanceMappingNotFound, exception.InstanceNotFound):
        pass
    # Deleted while it waited. The conductor notices, and drops our claim.
    return (), None, False

"""A cloud's records from Nova's databases and Placement, as nova.conf names them."""

import collections
import dataclasses
import datetime
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import nova.conf
from nova import block_device, exception, objects, servicegroup
from nova import context as nova_context
from nova.compute import utils as compute_utils
from nova.compute import vm_states
from nova.scheduler import host_manager
from nova.virt import hardware
from oslo_log import log as logging
from oslo_utils import timeutils

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.aggregates import zone
from nova_diskanti.cloud.capacity import Usage
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import records, trees
from nova_diskanti.collector.cells import Cells
from nova_diskanti.collector.records import Aggregate, Cloud, Node, Server, ServerGroup

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: What movable_server() reads, loaded with the instance and not one query at a time.
ATTRIBUTES = ("flavor", "info_cache", "metadata", "pci_requests", "system_metadata")

#: The instances of so many nodes are given the time that Nova gives one query.
_NODES_PER_TIMEOUT = 50
_MOVED = ("completed", "confirmed", "done", "finished", "reverted")


class HostManager(host_manager.HostManager):  # type: ignore[misc]
    """Nova's host manager, in a process that is sent no updates."""

    def _init_instance_info(self, computes_by_cell: Any = None) -> None:
        """Track no instances, so that Nova reads each host's from the database."""

    def refresh(self) -> None:
        self.refresh_cells_caches()
        self.aggs_by_id: dict[int, Any] = {}
        self.host_aggregates_map: Any = collections.defaultdict(set)
        self._init_aggregates()

    def states(self, context: Any, compute_nodes: Iterable[Any]) -> dict[str, Any]:
        """Return the states of nodes of the cell that ``context`` targets, by UUID.

        Nova's own method takes a cell that is down for one without nodes.
        """
        by_cell = {context.cell_uuid: compute_nodes}
        found = self._get_host_states(context, by_cell, _services(context))
        return {state.uuid: state for state in found if state.uuid is not None}


def read(manager: HostManager, cooldown: float = 0) -> Cloud:
    """Read Nova, and then Placement. Servers on no node are left out.

    A server that arrives in between is then an allocation with no server, which keeps
    its host occupied. ``moved`` has the servers moved in the last ``cooldown`` seconds.
    """
    manager.refresh()
    cells, every_aggregate = Cells(), aggregates()
    found = nodes(cells, every_aggregate, nova_context.CELL_TIMEOUT)
    per_cell = collections.Counter(node.context.cell_uuid for node in found)
    turns = math.ceil(max(per_cell.values(), default=1) / _NODES_PER_TIMEOUT)
    read_cell = functools.partial(_read_cell, manager, found, cooldown)
    by_cell = cells.gather(read_cell, nova_context.CELL_TIMEOUT * turns)
    for name, error in cells.errors.items():
        LOG.error("Leaving out cell %s until its database answers: %r", name, error)
    found = [n for n in found if n.state and n.context.cell_uuid in by_cell]

    servers: dict[str, Server] = {}
    listed, skipped = collections.defaultdict(set), set()
    for one in (one for own, _ in by_cell.values() for one in own):
        # One that moves meanwhile, or is resized across cells, is on two nodes.
        if servers.setdefault(one.uuid, one) is one and one.layout:
            listed[one.node].add(one.uuid)
        else:
            skipped.add(one.node)
    groups = server_groups()
    add_trees(found)
    for node in found:
        if node.unread is not None or node.uuid in skipped or not node.tree.names:
            node.unread = tuple(sorted(node.state.instances.keys() - listed[node.uuid]))
    return Cloud(
        records.by_name(found),
        list(servers.values()),
        groups,
        every_aggregate,
        trees.add_shared(Placement().get, found),
        tuple(sorted(cells.errors)),
        frozenset().union(*(moved for _, moved in by_cell.values())),
    )


def aggregates() -> list[Aggregate]:
    found = objects.AggregateList.get_all(nova_context.get_admin_context())
    return [Aggregate(one.uuid, one.name, one.metadata, one.hosts) for one in found]


def server_groups() -> list[ServerGroup]:
    found = objects.InstanceGroupList.get_all(nova_context.get_admin_context())
    return [ServerGroup(g.uuid, g.name, g.policy, g.rules, g.members) for g in found]


def flavors() -> list[Any]:
    """Return the flavors that can be booted, private ones too."""
    found = objects.FlavorList.get_all(nova_context.get_admin_context())
    return [flavor for flavor in found if not flavor.disabled]


def scheduler_hosts() -> list[str]:
    """Return the hosts whose scheduler has reported lately."""
    found = _services(nova_context.get_admin_context(), "nova-scheduler")
    is_up = servicegroup.API().service_is_up
    return sorted(host for host, service in found.items() if is_up(service))


def nodes(cells: Cells, aggregates: Sequence[Aggregate], seconds: float) -> list[Node]:
    """Return the nodes of the cells that answer, without their states or trees."""

    def of_cell(context: Any) -> list[Node]:
        services = _services(context)
        found = objects.ComputeNodeList.get_all(context)
        return [node(one, services.get(one.host), context) for one in found]

    found = [one for own in cells.gather(of_cell, seconds).values() for one in own]
    records.add_aggregates(found, aggregates)
    for one in found:
        one.zone = zone(one.aggregates, CONF.default_availability_zone)
    return found


def add_trees(nodes: Iterable[Node], *, allocations: bool = True) -> None:
    trees.add_trees(Placement().get, nodes, allocations=allocations)


def over_capacity(nodes: Iterable[Node]) -> Iterator[tuple[Node, str, str, Usage]]:
    return trees.over_capacity(Placement().get, nodes)


def node(compute_node: Any, service: Any, context: Any) -> Node:
    """A node outlives its ``service``, and is then down."""
    return Node(
        compute_node.uuid,
        compute_node.host,
        compute_node.hypervisor_hostname,
        bool(service and servicegroup.API().service_is_up(service)),
        bool(service and service.disabled),
        service.disabled_reason if service else None,
        compute_node.hypervisor_type,
        compute_node.vcpus,
        compute_node.memory_mb,
        context=context,
        compute_node=compute_node,
    )


def newest_servers(cells: Cells, count: int) -> list[Server]:
    """Return so many active servers of each cell that answers, the oldest first."""

    def of_cell(context: Any) -> list[Server]:
        filters = {"deleted": False, "vm_state": vm_states.ACTIVE}
        found = objects.InstanceList.get_by_filters(
            context, filters, limit=count, expected_attrs=["flavor"]
        )
        return [server(*pair) for pair in with_mappings(context, found)]

    by_cell = cells.gather(of_cell, nova_context.CELL_TIMEOUT)
    found = [one for own in by_cell.values() for one in own]
    return sorted(found, key=lambda one: one.instance.created_at)


def with_mappings(context: Any, instances: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each instance with its block device mappings, read in one query."""
    found = objects.BlockDeviceMappingList.bdms_by_instance_uuid(
        context, [instance.uuid for instance in instances]
    )
    none = objects.BlockDeviceMappingList(objects=[])
    return ((instance, found.get(instance.uuid, none)) for instance in instances)


def server(instance: Any, mappings: Any, node: str | None = None) -> Server:
    flavor, offloaded = instance.flavor, instance.vm_state == "shelved_offloaded"
    on_volume = compute_utils.is_volume_backed_instance(None, instance, mappings)
    try:
        image = None if flavor.root_gb or on_volume else instance.image_meta
        layout = disks.layout(flavor, mappings, is_bfv=on_volume, image=image)
    except disks.InvalidLayout:
        layout = None
    # The driver maps each part of a split. Stock Nova splits nothing.
    mapped = sum(map(block_device.new_format_is_ephemeral, mappings))
    required = {f"disk.eph{index}" for index in range(mapped)}
    required |= set() if on_volume else {disks.ROOT}
    for bundle in layout.bundles if layout else ():
        required |= {"disk.local"} & {*bundle.disks}
    return Server(
        instance.uuid,
        instance.vm_state,
        name=instance.display_name or "",
        host=None if offloaded else instance.host,
        node=node,
        task_state=instance.task_state,
        locked=instance.locked,
        flavor=flavor,
        volume_backed=on_volume,
        layout=layout,
        instance=instance,
        required_disks=frozenset(required),
        launched=bool(instance.launched_at),
    )


def movable_server(instance: Any, mappings: Any, node: str | None = None) -> Server:
    """Return a server with all that says whether it may move."""
    try:
        blocker = _hardware_blocker(instance)
    except exception.NovaException as error:
        blocker = f"Nova cannot say where it may go: {error}"
    found, metadata = server(instance, mappings, node), instance.metadata
    return dataclasses.replace(found, metadata=metadata, hardware_blocker=blocker)


def _services(context: Any, binary: str = "nova-compute") -> dict[str, Any]:
    found = objects.ServiceList.get_by_binary(context, binary, include_disabled=True)
    return {service.host: service for service in found}


def _read_cell(
    manager: HostManager, every_node: list[Node], cooldown: float, context: Any
) -> tuple[list[Server], set[str]]:
    """Give a cell's nodes their states. Return its servers, and those lately moved."""
    own = {n.uuid: n for n in every_node if n.context.cell_uuid == context.cell_uuid}
    servers: list[Server] = []
    compute_nodes = [one.compute_node for one in own.values()]
    for uuid, state in manager.states(context, compute_nodes).items():
        own[uuid].state = state
        try:
            servers += _read_node(context, own[uuid])
        except Exception:
            LOG.exception("Cannot read the servers of %s, so they stay.", state.host)
            own[uuid].unread = ()
    since = timeutils.utcnow() - datetime.timedelta(seconds=cooldown)
    filters = {"changes-since": since, "status": list(_MOVED)}
    moves = objects.MigrationList.get_by_filters(context, filters) if cooldown else ()
    return servers, {migration.instance_uuid for migration in moves}


def _read_node(context: Any, node: Node) -> Iterator[Server]:
    found = objects.InstanceList.get_by_host_and_node(
        context, node.host, node.nodename, list(ATTRIBUTES)
    )
    for pair in with_mappings(context, sorted(found, key=lambda one: one.uuid)):
        try:
            one = movable_server(*pair, node.uuid)
        except Exception:
            LOG.exception("Cannot read the server, so it stays.", instance=pair[0])
            node.unread = ()
            continue
        if one.layout is None:
            LOG.warning(
                "Leaving the server in place: its flavor's diskanti: extra specs are "
                "invalid. Resize it to a flavor with valid ones.",
                instance=pair[0],
            )
        yield one


def _hardware_blocker(instance: Any) -> str | None:
    flavor, image = instance.flavor, instance.image_meta
    if objects.ShareMappingList.get_by_instance_uuid(instance._context, instance.uuid):
        return "Nova moves no instance with a share attached"
    if flavor.extra_specs.get("accel:device_profile") or any(
        port["vnic_type"].startswith("accelerator-")
        for port in instance.get_network_info()
    ):
        return "Nova moves no instance with an accelerator"
    if instance.vm_state == vm_states.STOPPED:
        return None
    for request in instance.pci_requests.requests if instance.pci_requests else ():
        if request.source == request.FLAVOR_ALIAS and not request.is_live_migratable():
            return "it cannot be live-migrated with a PCI passthrough device"
    if hardware.get_mem_encryption_constraint(flavor, image):
        return "it cannot be live-migrated with encrypted memory"
    if hardware.get_vtpm_constraint(flavor, image):
        return "it cannot be live-migrated with a virtual TPM"
    return None

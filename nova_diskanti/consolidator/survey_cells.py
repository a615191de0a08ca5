"""The nodes and instances of every cell that answers in time."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nova import context as nova_context
from nova import objects
from oslo_log import log as logging

from nova_diskanti.cloud import cells
from nova_diskanti.consolidator import survey_servers
from nova_diskanti.consolidator.survey_destinations import Hosts
from nova_diskanti.consolidator.survey_servers import Resident

LOG = logging.getLogger(__name__)

#: The instances of so many nodes are given the time that Nova gives one query.
_NODES_PER_TIMEOUT = 50


@dataclass
class Cell:
    """Nodes go by UUID."""

    #: The instances that were moved within the cooldown.
    moved: set[str]
    states: dict[str, Any] = field(default_factory=dict)
    residents: dict[str, list[Resident]] = field(default_factory=dict)
    host_of: dict[str, str] = field(default_factory=dict)
    #: Nodes that hold something that could not be read.
    unread: set[str] = field(default_factory=set)


def read(hosts: Hosts, cooldown: float) -> tuple[list[Cell], tuple[str, ...]]:
    """Return the cells that could be read, and the names of the others."""
    limit = nova_context.CELL_TIMEOUT
    get_nodes = objects.ComputeNodeList.get_all
    nodes, errors = cells.gather(hosts.cells.values(), get_nodes, limit)
    most = max(map(len, nodes.values()), default=0)
    found, later = cells.gather(
        (hosts.cells[uuid] for uuid in nodes),
        functools.partial(_cell, hosts, nodes, cooldown),
        limit * max(1, math.ceil(most / _NODES_PER_TIMEOUT)),
    )
    unread = {cells.name(hosts.cells[c]): e for c, e in (errors | later).items()}
    for name, error in unread.items():
        LOG.error("Leaving out cell %s, which cannot be read: %r", name, error)
    return list(found.values()), tuple(sorted(unread))


def _cell(
    hosts: Hosts, nodes: Mapping[str, Any], cooldown: float, context: Any
) -> Cell:
    cell = Cell(survey_servers.moved_within(context, cooldown))
    for state in hosts.states(context, nodes[context.cell_uuid]):
        cell.states[state.uuid] = state
        cell.residents[state.uuid] = []
        try:
            _read_node(cell, context, state)
        except Exception:
            LOG.exception("The instances of %s cannot be read.", state.host)
            cell.unread.add(state.uuid)
    return cell


def _read_node(cell: Cell, context: Any, state: Any) -> None:
    found = objects.InstanceList.get_by_host_and_node(
        context, state.host, state.nodename, list(survey_servers.ATTRIBUTES)
    )
    mappings = objects.BlockDeviceMappingList.bdms_by_instance_uuid(
        context, [instance.uuid for instance in found]
    )
    none = objects.BlockDeviceMappingList(objects=[])
    for instance in sorted(found, key=lambda instance: instance.uuid):
        if instance.uuid in cell.host_of:
            # It moved here since its last host was read.
            cell.unread.add(state.uuid)
            continue
        cell.host_of[instance.uuid] = state.host
        try:
            own = mappings.get(instance.uuid, none)
            server = survey_servers.resident(context, instance, own)
        except Exception:
            LOG.exception("Its disks cannot be read.", instance_uuid=instance.uuid)
            cell.unread.add(state.uuid)
        else:
            cell.residents[state.uuid].append(server)

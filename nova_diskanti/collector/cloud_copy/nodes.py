"""Reading some of a cell's compute nodes, in a time that the others do not change."""

import copy
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from nova import objects, servicegroup
from nova.db.main import api as db
from nova.db.main import models

from nova_diskanti.collector.records import Node

_PAGE = 100


def read(host_manager: Any, there: Any, uuids: Collection[str]) -> list[Node]:
    """Return those of the nodes that the cell has. ``there`` targets the cell."""
    # One transaction, as each costs two more round trips.
    with db.get_context_manager(there).reader.using(there):
        found = objects.ComputeNodeList.get_all_by_uuids(there, list(uuids))
        return _with_states(host_manager, there, found)


def page(host_manager: Any, there: Any, after: int | None) -> tuple[list[Node], Any]:
    """Return some of a cell's nodes, and the marker of the next page if there is one.

    Nova's own paging fails when the node that marks a page is deleted.
    """
    listed = _uuids_after(there, after or 0)
    nodes = read(host_manager, there, [uuid for _, uuid in listed]) if listed else []
    return nodes, listed[-1][0] if len(listed) == _PAGE else None


def _with_states(host_manager: Any, there: Any, found: Sequence[Any]) -> list[Node]:
    """Have Nova make the states. Its own reading lists every service of the cell."""
    if not (hosts := list({compute_node.host for compute_node in found})):
        return []

    @functools.cache
    def on_hosts() -> Any:
        return objects.InstanceList.get_uuids_by_hosts(there, hosts)

    def instances(_: Any, host: str) -> dict[str, Any]:
        return {uuid: objects.Instance(there, uuid=uuid) for uuid in on_hosts()[host]}

    # Nova asks this of each host that has sent the scheduler no list of instances.
    manager = copy.copy(host_manager)
    manager._get_instances_by_host = instances
    services = {service.host: service for service in _services(there, hosts)}
    states = manager._get_host_states(there, {there.cell_uuid: found}, services)
    return list(_nodes(states))


def _nodes(states: Iterator[Any]) -> Iterator[Node]:
    is_up = servicegroup.API().service_is_up
    for state in (state for state in states if state.uuid is not None):
        node = Node.of_state(state)
        node.up, node.disabled = is_up(state.service), state.service["disabled"]
        yield node


@db.pick_context_manager_reader
def count(context: Any) -> int:
    return db.model_query(context, models.ComputeNode, read_deleted="no").count()


@db.pick_context_manager_reader
def _services(context: Any, hosts: Sequence[str]) -> list[Any]:
    query = db.model_query(context, models.Service, read_deleted="no")
    rows = query.filter_by(binary="nova-compute").filter(models.Service.host.in_(hosts))
    load = objects.Service._from_db_object
    return [load(context, objects.Service(), row) for row in rows.all()]


@db.pick_context_manager_reader
def _uuids_after(context: Any, after: int) -> list[tuple[int, str]]:
    table = models.ComputeNode
    query = db.model_query(context, table, (table.id, table.uuid), read_deleted="no")
    return list(query.filter(table.id > after).order_by(table.id).limit(_PAGE))

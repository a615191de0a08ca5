"""All that a snapshot asks of the APIs."""

from collections.abc import Mapping
from dataclasses import dataclass

from nova_diskanti.census import records, storage
from nova_diskanti.census.assumptions import Assumptions
from nova_diskanti.census.naming import Names
from nova_diskanti.census.records import Group, Node, Server, Spec
from nova_diskanti.cloud import nodes
from nova_diskanti.cloud.api import Api
from nova_diskanti.cloud.trees import Tree, read_trees
from nova_diskanti.files.text import printable


@dataclass(frozen=True)
class Reading:
    """Nodes go by the names that they have in the problem."""

    nodes: Mapping[str, Node]
    zones: Mapping[str, str]
    trees: Mapping[str, Tree]
    #: The nodes that draw on each shared provider.
    pools: Mapping[str, list[str]]
    flavors: Mapping[Spec, str]
    servers: list[Server]
    groups: list[Group]
    #: Hosts that have a compute service and no node that Nova lists.
    nodeless: list[str]


def read(api: Api, assumed: Assumptions) -> Reading:
    """Read Nova, and then Placement.

    A server that arrives in between is then a claim with no server, which takes
    room and keeps its host on.
    """
    api = api.at(**records.MICROVERSIONS)
    zones = records.zones(api)
    found = {node.uuid: node for node in records.nodes(api)}
    names = Names().take_all(nodes.names(found.values()))
    named = dict(sorted((names[uuid], node) for uuid, node in found.items()))
    flavors, servers = records.flavors(api), records.servers(api)
    specs = {*flavors, *(server.flavor for server in servers)}
    # Before the slow part, so that a mistyped pattern does not cost a whole reading.
    assumed.check(named, {spec.name for spec in specs})
    groups = records.groups(api)
    records.zones(api)  # A cell that has gone down since is missing from those lists.
    trees = read_trees(records.placement(api), found)
    pools = storage.share_pools(records.placement(api), trees)
    return Reading(
        named,
        {name: printable(zones.get(node.host, "")) for name, node in named.items()},
        {name: trees.get(node.uuid, Tree()) for name, node in named.items()},
        {pool: sorted(names[uuid] for uuid in uuids) for pool, uuids in pools.items()},
        flavors,
        servers,
        groups,
        sorted(zones.keys() - {node.host for node in found.values()}),
    )

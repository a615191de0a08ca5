"""What makes hosts alike, so that one can be disabled while another has capacity."""

from collections.abc import Hashable

import nova.conf
import os_traits

from nova_diskanti.cloud import backends, drives, metadata
from nova_diskanti.collector.records import Aggregate, Node

#: These say what is being done with a host, not what it is.
_STATUS_TRAITS = frozenset(
    {os_traits.COMPUTE_STATUS_DISABLED, drives.EMPTYING_TRAIT, *drives.CLOSED_TRAITS}
)
_COSTS = frozenset({"cost", "cost_per_vcpu"})


def kind(node: Node) -> Hashable:
    """Return all by which a request can want a node, but for its size."""
    state, tree = node.state, node.tree
    default = nova.conf.CONF.diskanti.default_images_type
    return (
        state.cell_uuid,
        state.hypervisor_type,
        backends.images_type(node, tree.drive_traits, default),
        bool(tree.drives),
        frozenset(one.uuid for one in node.aggregates if not _only_sets_cost(one)),
        frozenset().union(*tree.traits.values()) - _STATUS_TRAITS,
        frozenset(+tree.capacity.amounts),
        bool(state.numa_topology)
        and frozenset(
            pages.size_kb
            for cell in state.numa_topology.cells
            for pages in cell.mempages
            if pages.total
        ),
        frozenset(
            (pool["vendor_id"], pool["product_id"], pool.get("physical_network"))
            for pool in (state.pci_stats.pools if state.pci_stats else ())
        ),
    )


def _only_sets_cost(aggregate: Aggregate) -> bool:
    costs = metadata.settings(aggregate.metadata).keys() & _COSTS
    return 0 < len(costs) == len(aggregate.metadata)

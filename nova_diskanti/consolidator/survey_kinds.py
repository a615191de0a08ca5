"""What makes hosts alike, so that one can be disabled while another has room."""

from collections.abc import Hashable
from typing import Any

import os_traits

from nova_diskanti.cloud import drives, metadata
from nova_diskanti.cloud.trees import Tree

#: These say what is being done with a host, not what it is.
_PASSING_TRAITS = frozenset(
    {os_traits.COMPUTE_STATUS_DISABLED, drives.EMPTYING_TRAIT, *drives.CLOSED_TRAITS}
)
_COSTS = frozenset({"cost", "cost_per_vcpu"})


def kind(state: Any, tree: Tree, images_type: str | None) -> Hashable:
    """Return all by which a request can want a node, but for its size."""
    return (
        state.cell_uuid,
        state.hypervisor_type,
        images_type,
        bool(tree.drives),
        frozenset(one.uuid for one in state.aggregates if not _only_sets_cost(one)),
        frozenset().union(*tree.traits.values()) - _PASSING_TRAITS,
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


def _only_sets_cost(aggregate: Any) -> bool:
    costs = metadata.settings(aggregate.metadata).keys() & _COSTS
    return 0 < len(costs) == len(aggregate.metadata)

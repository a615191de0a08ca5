"""Disabling emptied hosts, and enabling them again when they are needed."""

from collections.abc import Callable, Hashable, Iterable, Iterator

import nova.conf
import os_traits
from oslo_log import log as logging

from nova_diskanti.cloud import backends, drives, metadata
from nova_diskanti.cloud.api import ApiError, Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector.records import Aggregate, Node, Tree
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.headroom import shortfall
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.model import Ledger, Limits

LOG = logging.getLogger(__name__)

#: A pass enables a disabled host only if this is its ``disabled_reason``.
REASON = "nova-diskanti: emptied by consolidation"
#: These say what is being done with a host, not what it is.
_STATUS_TRAITS = frozenset({os_traits.COMPUTE_STATUS_DISABLED, drives.EMPTYING_TRAIT})
#: Aggregate metadata that no request can ask for.
_LABELS = frozenset({"cost", "cost_per_vcpu", "rack"})


def is_ours(service: Json) -> bool:
    return service["status"] == "disabled" and service["disabled_reason"] == REASON


class Hosts:
    """Each service is read again just before it is changed, if ``has_lock``."""

    def __init__(
        self,
        compute: Compute,
        placement: Placement,
        cloud: Reading,
        limits: Limits,
        has_lock: Callable[[], bool],
    ) -> None:
        self._has_lock = has_lock
        self._compute, self._placement = compute, placement
        self._problem, self._limits = cloud.problem, limits
        self._ledger = Ledger(cloud.problem)
        self._all = cloud.nodes
        self._nodes = {
            name: node
            for name, node in cloud.nodes.items()
            if node.up and (cloud.scope is None or name in cloud.scope)
        }
        self._kinds = {name: _kind(node) for name, node in self._nodes.items()}
        self._open = {name for name, node in self._nodes.items() if not node.disabled}

    def disable(self, emptied: Iterable[str]) -> Iterator[str]:
        """Disable and yield those that are not needed, the most expensive first."""
        hosts = self._problem.hosts
        for name in sorted(self._open & {*emptied}, key=lambda n: (-hosts[n].cost, n)):
            node = self._nodes[name]
            # One service may run several nodes, and disabling it disables them all.
            alone = sum(other.host == node.host for other in self._all.values()) == 1
            if not alone or self._is_needed(name):
                continue
            service = self._compute.services().get(node.host)
            if service is None or service["status"] != "enabled":
                continue
            if not self._set(service, status="disabled", disabled_reason=REASON):
                continue
            if self._placement.is_unclaimed(node.uuid):
                self._open.remove(name)
                yield name
            else:
                self._compute.set_service(service["id"], status="enabled")

    def enable(self) -> Iterator[str]:
        """Enable and yield needed hosts that a pass disabled, the cheapest first."""
        hosts = self._problem.hosts
        ours = [n for n, node in self._nodes.items() if node.disabled_reason == REASON]
        for name in sorted(ours, key=lambda n: (hosts[n].cost, n)):
            if not self._is_needed(name):
                continue
            service = self._compute.services().get(self._nodes[name].host)
            if service and is_ours(service) and self._set(service, status="enabled"):
                self._open.add(name)
                yield name

    def _is_needed(self, name: str) -> bool:
        """Say whether a host has what its kind, its zone or the cloud is short of.

        Its kind in its rack needs no headroom, but must take one more server, or a
        group that is kept apart across racks would lose that rack.
        """
        node = self._nodes[name]
        others = self._open - {name}
        in_zone = {one for one in others if self._nodes[one].zone == node.zone}
        alike = {one for one in in_zone if self._kinds[one] == self._kinds[name]}
        sets = [(hosts, self._limits) for hosts in (alike, in_zone, others)]
        if rack := node.settings.rack:
            in_rack = {one for one in alike if self._nodes[one].settings.rack == rack}
            sets.append((in_rack, Limits()))
        return any(
            shortfall(self._problem, hosts, limits, name, self._ledger)
            for hosts, limits in sets
        )

    def _set(self, service: Json, **fields: str) -> bool:
        if not self._has_lock():
            return False
        try:
            self._compute.set_service(service["id"], **fields)
        except ApiError as error:
            # Nova looks for a service cell by cell, and gives up at one that is down.
            LOG.error(
                "Host %s could not be %s: %s. Change its compute service by hand if "
                "no later pass does.",
                service["host"],
                fields["status"],
                error,
            )
            return False
        return True


def _kind(node: Node) -> Hashable:
    """Return what makes hosts alike: all that a request can ask of one but its size."""
    state, tree = node.state, node.tree
    default = nova.conf.CONF.diskanti.default_images_type
    return (
        state.cell_uuid,
        state.hypervisor_type,
        backends.images_type(node, tree.drive_traits, default),
        frozenset(tree.classes.values()),
        bool(tree.capacity.dedicated),
        frozenset(one.uuid for one in node.aggregates if not _only_labels(one)),
        _traits(tree),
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


def _traits(tree: Tree) -> frozenset[str]:
    """Leave out our own traits of drives, such as a mount point or a fault."""
    on_drives = tree.drive_traits or ()
    ours = {trait for trait in on_drives if trait.startswith("CUSTOM_DISKANTI_")}
    return frozenset().union(*tree.traits.values()) - ours - _STATUS_TRAITS


def _only_labels(aggregate: Aggregate) -> bool:
    labels = metadata.settings(aggregate.metadata).keys() & _LABELS
    return 0 < len(labels) == len(aggregate.metadata)

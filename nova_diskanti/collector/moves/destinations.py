"""Where Placement and Nova's filters let a running instance go."""

import copy
import dataclasses
import functools
import sys
from collections.abc import Collection, Mapping
from typing import Any

import nova.conf
import os_resource_classes as orc
from nova import objects
from nova.network import neutron
from nova.scheduler import request_filter
from oslo_serialization import jsonutils

from nova_diskanti.cloud import backends, candidates, resource_requests
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import eligibility, host_states, nova_db
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.collector.scheduling import request, resizes

CONF = nova.conf.CONF

#: The resources that a plan counts for itself, and that its moves can free.
_PLANNED = (orc.MEMORY_MB, orc.VCPU, orc.DISK_GB)


class Destinations:
    """Answers for one moment of the cloud, each worked out once.

    ``nodes`` are those to choose from, and ``drive_traits`` has None for those with no
    drives, both by UUID. Server groups are left to the caller.
    """

    def __init__(
        self,
        manager: nova_db.HostManager,
        nodes: Mapping[str, Node],
        drive_traits: Mapping[str, Collection[str] | None],
    ) -> None:
        self._manager, self._nodes, self._drive_traits = manager, nodes, drive_traits
        self._candidates = functools.cache(self._ask)
        self._kinds: dict[str, frozenset[str]] = {}
        self._dedicated: set[str] = set()
        #: For each instance asked about, a key shared by those that ask the same.
        self.kind_of: dict[str, str] = {}
        #: Placement's provider summaries, from all its answers.
        self.summaries: Json = {}

    def allowed(self, server: Server, source: Node) -> tuple[Any, str, frozenset[str]]:
        """Return a move's spec and kind, and the nodes that it suits, full or not."""
        spec = self._spec(server, source)
        kind = _kind(server, spec, source) + str(self.images_type(source))
        kind = self.kind_of[server.uuid] = sys.intern(kind)
        if kind not in self._kinds:
            queries = self._queries(server, spec)
            if queries[0].cpu_pinning_requested:
                self._dedicated.add(kind)
            nodes = self._nodes.values()
            passed = self._passing(server, spec, source, nodes, queries, relax=True)
            self._kinds[kind] = frozenset(passed)
        return spec, kind, self._kinds[kind]

    def is_dedicated(self, instance: str) -> bool:
        """Say whether an instance that was asked about has only dedicated CPUs."""
        return self.kind_of.get(instance) in self._dedicated

    def takes_now(self, server: Server, source: Node, target: Node) -> bool:
        """Say whether a node would take an instance as things are, drives aside."""
        spec = self._spec(server, source)
        spec.requested_destination.host = target.host
        spec.requested_destination.node = target.nodename
        queries = self._queries(server, spec)
        return bool(self._passing(server, spec, source, [target], queries, relax=False))

    def added(self, server: Server, source: Node, target: Node) -> Node | None:
        """Return the target with an instance in its state, if the filters allow it."""
        spec = self._spec(server, source)
        queries = self._queries(server, spec)
        passed = self._passing(server, spec, source, [target], queries, relax=True)
        if (host := passed.get(target.uuid)) is None:
            return None
        candidate = host.allocation_candidates[0]
        state = host_states.consumed(target.state, host, spec, candidate, server.uuid)
        state.num_io_ops = target.state.num_io_ops  # It ends before the next starts.
        return dataclasses.replace(target, state=state)

    def images_type(self, node: Node) -> str | None:
        """Return a node's image back end, or None if it is not known."""
        traits = self._drive_traits[node.uuid]
        return backends.images_type(node, traits, CONF.diskanti.default_images_type)

    def _spec(self, server: Server, source: Node) -> Any:
        """Return the request spec as the conductor completes it for a migration."""
        instance, context = server.instance, server.instance._context
        spec = objects.RequestSpec.get_by_instance_uuid(context, server.uuid)
        resizes.use_own_flavor(spec, instance)
        spec.reset_forced_destinations()
        spec.instance_group = None
        if "scheduler_hints" in spec and spec.scheduler_hints:
            spec.scheduler_hints.pop("group", None)
        spec.requested_resources = []
        if any(port.has_allocation() for port in instance.get_network_info()):
            spec.requested_resources, spec.request_level_params = (
                neutron.API().get_requested_resource_for_instance(context, server.uuid)
            )
        spec.generate_request_groups_from_pci_requests()
        cell = self._manager.cells[source.state.cell_uuid]
        spec.requested_destination = objects.Destination(cell=cell)
        spec.ensure_project_and_user_id(instance)
        spec.ensure_network_information(instance)
        spec.is_bfv = server.volume_backed
        return spec

    def _queries(self, server: Server, spec: Any) -> tuple[Any, ...]:
        """Run the prefilters, and return the scheduler's queries to Placement."""
        request_filter.process_reqspec(server.instance._context, spec)
        return resource_requests.queries(server.instance._context, spec, self._manager)

    def _passing(
        self,
        server: Server,
        spec: Any,
        source: Node,
        nodes: Collection[Node],
        queries: Collection[Any],
        *,
        relax: bool,
    ) -> dict[str, Any]:
        hosts = {}
        for index, query in enumerate(queries):
            wanted = query.merged_resources()
            for asked in _relaxed(query) if relax else [query]:
                found = self._candidates(index, asked.to_querystring())
                for node in nodes:
                    uuid = node.uuid
                    new = uuid in found and uuid not in hosts
                    if new and self._suits(server, source, node, wanted):
                        hosts[uuid] = host_states.for_filters(node.state, found[uuid])
        return host_states.filtered(self._manager, list(hosts.values()), spec)

    def _ask(self, index: int, query: str) -> dict[str, Any]:
        answer = candidates.ask(Placement().get, query)
        self.summaries |= answer.summaries
        return candidates.by_node([(index, answer)])

    def _suits(
        self, server: Server, source: Node, node: Node, wanted: Mapping[str, int]
    ) -> bool:
        """Apply the rules that are neither Placement's nor a filter's."""
        too_old = (
            node.state.hypervisor_version < source.state.hypervisor_version
            and not server.stopped
            and not CONF.workarounds.skip_hypervisor_version_check_on_lm
        )
        # Nobody asked for this move, so a back end that is not known rules it out.
        way = backends.Operation.COLD if server.stopped else backends.Operation.LIVE
        here = backends.Source(source.host, self.images_type(source), way)
        return (
            node.state.cell_uuid == source.state.cell_uuid
            and node.hypervisor_type == source.hypervisor_type
            and not too_old
            and not eligibility.refusal(
                node,
                server.flavor,
                needs_drives=server.disks.needs_drives,
                has_drives=self._drive_traits[node.uuid] is not None,
                amounts=wanted,
            )
            and bool(
                not server.disks.bundles
                or here.reaches(node.host, self.images_type(node))
            )
        )


def _relaxed(query: Any) -> list[Any]:
    """Return queries that a host passes with a single vCPU or MB of RAM to spare.

    Placement cannot be asked to overlook usage, or asked for nothing at all.
    """
    wanted = query.get_request_group(None).resources
    rest = {name: amount for name, amount in wanted.items() if name not in _PLANNED}
    relaxed = []
    for name in (orc.MEMORY_MB, orc.VCPU):
        if name in wanted:
            relaxed.append(copy.deepcopy(query))
            relaxed[-1].get_request_group(None).resources = {name: 1, **rest}
    return relaxed or [query]


def _kind(server: Server, spec: Any, source: Node) -> str:
    """Return a key that instances share if they are allowed the same nodes."""
    subnets = sorted(
        (port["network"]["id"], str(subnet["cidr"]))
        for port in server.instance.get_network_info()
        for subnet in port["network"]["subnets"]
        if subnet["ips"]
    )
    kind = [
        request.filtered_fields(spec, "requested_networks"),
        subnets,
        server.stopped,
        server.disks.needs_drives,
        bool(server.disks.bundles),
        source.hypervisor_type,
        source.state.hypervisor_version,
    ]
    return str(jsonutils.dumps(kind, sort_keys=True))

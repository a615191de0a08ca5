"""Where Placement and Nova's filters let a running instance go."""

import collections
import copy
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import nova.conf
from nova import objects
from nova.network import neutron
from nova.scheduler import host_manager, request_filter
from oslo_serialization import jsonutils

from nova_diskanti.cloud import aggregates, backends, resource_requests
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator.survey_servers import Resident
from nova_diskanti.consolidator.weights import Shortfalls
from nova_diskanti.scheduler import request, resizes
from nova_diskanti.scheduler.survey import Offer, as_offer, consumed

CONF = nova.conf.CONF

#: The resources that a plan counts for itself, and that its moves can free.
_PLANNED = ("MEMORY_MB", "VCPU", "DISK_GB")
#: What tells two request specs apart though no filter reads it.
_INCIDENTAL = frozenset(
    {"instance_uuid", "num_instances", "requested_networks", "nova_object.changes"}
)


class Hosts(host_manager.HostManager):  # type: ignore[misc]
    """Nova's host manager, in a process that is sent no updates."""

    def _init_instance_info(self, computes_by_cell: Any = None) -> None:
        """Track no instances, so that Nova reads each host's from the database."""

    def refresh(self) -> None:
        self.refresh_cells_caches()
        self.aggs_by_id: dict[int, Any] = {}
        self.host_aggregates_map: Any = collections.defaultdict(set)
        self._init_aggregates()

    def states(self, context: Any, nodes: Iterable[Any]) -> list[Any]:
        """Return the states of compute nodes of the cell that ``context`` targets.

        Nova's own method takes a cell that is down for one without nodes.
        """
        services = objects.ServiceList.get_by_binary(
            context, "nova-compute", include_disabled=True
        )
        by_host = {service.host: service for service in services}
        found = self._get_host_states(context, {context.cell_uuid: nodes}, by_host)
        return [state for state in found if state.uuid is not None]


class Destinations:
    """Answers for one moment of the cloud, each worked out once.

    ``states`` are the nodes to choose from, by UUID, and ``with_drives`` has the
    drives' traits of those that report drives. Server groups are left to the caller.
    """

    def __init__(
        self,
        hosts: Hosts,
        placement: Placement,
        states: Mapping[str, Any],
        with_drives: Mapping[str, Collection[str]],
    ) -> None:
        self._hosts = hosts
        self._placement = placement
        self._states = states
        self._with_drives = with_drives
        self._answers: dict[str, dict[str, list[Allocation]]] = {}
        self._kinds: dict[str, frozenset[str]] = {}
        self._dedicated: set[str] = set()
        #: For each instance asked about, a key shared by those that ask the same.
        self.kind_of: dict[str, str] = {}
        #: Placement's provider summaries, from all its answers.
        self.summaries: Json = {}
        self.shortfalls = Shortfalls(hosts.weighers, states)

    def allowed(self, server: Resident, source: Any) -> frozenset[str]:
        """Return the nodes that would take an instance if they had the room."""
        spec = self._spec(server, source)
        kind = _kind(server, spec, source) + str(self.images_type(source))
        kind = self.kind_of[server.instance.uuid] = sys.intern(kind)
        if kind not in self._kinds:
            queries = self._ask(server, spec)
            if queries[0].cpu_pinning_requested:
                self._dedicated.add(kind)
            states = self._states.values()
            passed = self._passing(server, spec, source, states, queries, relax=True)
            self._kinds[kind] = frozenset(passed)
        self.shortfalls.add(kind, spec, self._kinds[kind], source.uuid)
        return self._kinds[kind]

    def is_dedicated(self, instance: str) -> bool:
        """Say whether an instance that was asked about has only dedicated CPUs."""
        return self.kind_of.get(instance) in self._dedicated

    def takes_now(self, server: Resident, source: Any, target: Any) -> bool:
        """Say whether a node would take an instance as things are, drives aside."""
        spec = self._spec(server, source)
        spec.requested_destination.host = target.host
        spec.requested_destination.node = target.nodename
        queries = self._ask(server, spec)
        return bool(self._passing(server, spec, source, [target], queries, relax=False))

    def added(self, server: Resident, source: Any, target: Any) -> Any | None:
        """Return a target's state with an instance on it, if the filters allow that."""
        spec = self._spec(server, source)
        queries = self._ask(server, spec)
        passed = self._passing(server, spec, source, [target], queries, relax=True)
        if (offer := passed.get(target.uuid)) is None:
            return None
        candidate = offer.allocation_candidates[0]
        state = consumed(target, offer, spec, candidate, server.instance.uuid)
        state.num_io_ops = target.num_io_ops  # The move ends before the next starts.
        return state

    def images_type(self, state: Any) -> str | None:
        """Return a node's image back end, or None if it is not known."""
        traits = self._with_drives.get(state.uuid)
        return backends.images_type(state, traits, CONF.diskanti.default_images_type)

    def _spec(self, server: Resident, source: Any) -> Any:
        """Return the request spec as the conductor completes it for a migration."""
        instance = server.instance
        spec = objects.RequestSpec.get_by_instance_uuid(server.context, instance.uuid)
        resizes.use_own_flavor(spec, instance)
        spec.reset_forced_destinations()
        spec.instance_group = None
        if "scheduler_hints" in spec and spec.scheduler_hints:
            spec.scheduler_hints.pop("group", None)
        spec.requested_resources = []
        if any(port.has_allocation() for port in instance.get_network_info()):
            spec.requested_resources, spec.request_level_params = (
                neutron.API().get_requested_resource_for_instance(
                    server.context, instance.uuid
                )
            )
        spec.generate_request_groups_from_pci_requests()
        cell = self._hosts.cells[source.cell_uuid]
        spec.requested_destination = objects.Destination(cell=cell)
        spec.ensure_project_and_user_id(instance)
        spec.ensure_network_information(instance)
        spec.is_bfv = server.volume_backed
        return spec

    def _ask(self, server: Resident, spec: Any) -> tuple[Any, ...]:
        """Run the prefilters, and return the scheduler's queries to Placement."""
        request_filter.process_reqspec(server.context, spec)
        return resource_requests.queries(server.context, spec, self._hosts)

    def _passing(
        self,
        server: Resident,
        spec: Any,
        source: Any,
        states: Collection[Any],
        queries: Iterable[Any],
        *,
        relax: bool,
    ) -> dict[str, Offer]:
        offers: dict[str, Offer] = {}
        for index, query in enumerate(queries):
            wanted = query.merged_resources()
            for asked in _relaxed(query) if relax else [query]:
                found = self._candidates(asked.to_querystring())
                for state in states:
                    node = state.uuid
                    if node in offers or node not in found:
                        continue
                    reported = self.summaries[node]["resources"]
                    if resource_requests.applies(index, reported) and self._suits(
                        server, source, state, wanted
                    ):
                        offers[node] = as_offer(state, found[node])
        passed = offers and self._hosts.get_filtered_hosts([*offers.values()], spec)
        return {one.uuid: one for one in passed or () if one.allocation_candidates}

    def _candidates(self, query: str) -> dict[str, list[Allocation]]:
        if query not in self._answers:
            path = f"/allocation_candidates?{query}"
            answer = self._placement.get(path)
            summaries = answer["provider_summaries"]
            self.summaries |= summaries
            found = collections.defaultdict(list)
            for candidate in answer["allocation_requests"]:
                providers = candidate["allocations"]
                for root in {summaries[p]["root_provider_uuid"] for p in providers}:
                    found[root].append(candidate)
            self._answers[query] = dict(found)
        return self._answers[query]

    def _suits(
        self, server: Resident, source: Any, state: Any, wanted: Mapping[str, int]
    ) -> bool:
        """Apply the rules that are neither Placement's nor a filter's."""
        flavor = server.instance.flavor
        too_old = (
            state.hypervisor_version < source.hypervisor_version
            and not server.stopped
            and not CONF.workarounds.skip_hypervisor_version_check_on_lm
        )
        return (
            state.cell_uuid == source.cell_uuid
            and state.hypervisor_type == source.hypervisor_type
            and not too_old
            # Overcommit never lets one guest be larger than its host. Nova's count
            # of a host's vCPUs leaves out its dedicated CPUs.
            and (wanted.get("VCPU", 0) <= state.vcpus_total or not state.vcpus_total)
            and wanted.get("MEMORY_MB", 0) <= state.total_usable_ram_mb
            and (state.uuid in self._with_drives or not server.layout.needs_drives)
            and aggregates.terms(state.aggregates).permits(flavor)
            and self._receives_disks(server, source, state)
        )

    def _receives_disks(self, server: Resident, source: Any, state: Any) -> bool:
        """Nobody asked for this move, so a back end that is not known rules it out."""
        way = backends.Operation.COLD if server.stopped else backends.Operation.LIVE
        here = backends.Source(source.host, self.images_type(source), way)
        reached = here.reaches(state.host, self.images_type(state))
        return bool(reached) or not server.layout.bundles


def _relaxed(query: Any) -> list[Any]:
    """Return queries that a host passes with a single vCPU or MB of RAM to spare.

    Placement cannot be asked to overlook usage, or asked for nothing at all.
    """
    wanted = query.get_request_group(None).resources
    rest = {name: amount for name, amount in wanted.items() if name not in _PLANNED}
    relaxed = []
    for name in ("MEMORY_MB", "VCPU"):
        if name in wanted:
            relaxed.append(copy.deepcopy(query))
            relaxed[-1].get_request_group(None).resources = {name: 1, **rest}
    return relaxed or [query]


def _kind(server: Resident, spec: Any, source: Any) -> str:
    """Return a key that instances share if they are allowed the same nodes."""
    fields = spec.obj_to_primitive()["nova_object.data"]
    del fields["id"]
    subnets = sorted(
        (port["network"]["id"], str(subnet["cidr"]))
        for port in server.instance.get_network_info()
        for subnet in port["network"]["subnets"]
        if subnet["ips"]
    )
    kind = [
        request.without(fields, _INCIDENTAL),
        subnets,
        server.stopped,
        server.layout.needs_drives,
        bool(server.layout.bundles),
        source.hypervisor_type,
        source.hypervisor_version,
    ]
    return str(jsonutils.dumps(kind, sort_keys=True))

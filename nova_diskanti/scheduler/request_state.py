"""What the filter keeps about one request to stock nova-scheduler."""

import os
import threading
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nova import context as nova_context
from oslo_log import log as logging

from nova_diskanti.cloud import allocations, drives
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import eligibility
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling import filter_candidates, request, resizes
from nova_diskanti.model.spread import Disk, Drive, choose_drives
from nova_diskanti.scheduler import shortage

LOG = logging.getLogger(__name__)

#: Nova tells a filter of no request's end, but each has its own host states, which
#: are freed then. The spec is in a reference cycle and lasts until that is collected.
_BY_HOST: weakref.WeakKeyDictionary[Any, "RequestState"] = weakref.WeakKeyDictionary()
_UNDER_WAY: weakref.WeakSet["RequestState"] = weakref.WeakSet()
_LOCK = threading.Lock()


class _Proposal(NamedTuple):
    """The candidates left on a host, when it had so many instances."""

    instances: int
    candidates: list[Allocation]


class RequestState:
    """One reading of Placement, less what Nova has claimed for the request since.

    Nova tries one candidate on each host, and skips the host for that instance if
    the claim fails. So concurrent requests avoid the drives that the others chose.
    """

    def __init__(self, spec: Any, hosts: Sequence[Any]) -> None:
        #: By host state, which must not be kept alive from here.
        self._proposals = weakref.WeakKeyDictionary[Any, _Proposal]()
        #: GB by drive: what was claimed, and that with what is now proposed.
        self._claimed: Counter[str] = Counter()
        self._wanted: Counter[str] = Counter()
        self._wanted_by_others: list[Counter[str]] = []
        # Before the reading, which may or may not count what these will claim.
        with _LOCK:
            for other in list(_UNDER_WAY):
                self._wanted_by_others.append(other._wanted)
                other._wanted_by_others.append(self._wanted)
            _UNDER_WAY.add(self)
            _BY_HOST.update(dict.fromkeys(hosts, self))
        self._summaries = filter_candidates.summaries(spec, hosts)
        self.providers = Providers(self._summaries)

    @staticmethod
    def of(host: Any) -> "RequestState | None":
        """Return the state of the request that Nova made this host state for."""
        return _BY_HOST.get(host)

    def admit(self, spec: Any, hosts: Sequence[Any]) -> list[Any]:
        """Return the hosts that take the next instance, with drives in each candidate.

        The disks are read each time, as an instance that is deleted loses them. With
        no host for the first instance, this raises the cause if it knows one.
        """
        context, instance = nova_context.get_admin_context(), spec.instance_uuid
        needs = request.needs(context, spec, [instance])
        domains = filter_candidates.domains(context, spec)
        # A new instance that has a claim is being given alternates, as are the others.
        itself = [instance] if needs.is_move else []
        with _LOCK:
            is_first = not self._proposals
            self._book(spec)
            contested: Counter[str] = Counter()
            for wanted in self._wanted_by_others:
                contested.update(wanted)
            self._wanted.clear()
            self._wanted.update(self._claimed)
            self._proposals.clear()
            suitable = []
            for host in hosts:
                node = Node.of_state(host)
                if not (fitting := self._candidates(node, spec.flavor, needs)):
                    continue
                suitable.append(node)
                if domains and not domains.free(domains.of(node), itself):
                    continue
                if found := self._with_drives(node.uuid, fitting, needs, contested):
                    host.allocation_candidates = found
                    self._wanted.update(drives.gb_by_drive(found[0]["allocations"]))
                    self._proposals[host] = _Proposal(host.num_instances, [*found])
        if self._proposals:
            return list(self._proposals)
        if needs.origin:
            needs.origin.explain(hosts, self.providers, instance)
        cause, detail = shortage.find(
            spec, [instance], needs.layout, suitable, self.providers, domains
        )
        LOG.info(
            "No host that takes flavor %s has free capacity for it, with drives for %s "
            "GB. %s",
            spec.flavor.name,
            list(needs.layout.sizes),
            f"{cause} {detail}".strip()
            or "See `nova-diskanti capacity` for what still fits.",
            instance_uuid=instance,
        )
        if cause and is_first:
            reason = f"{cause} {shortage.zone(spec)}".strip()
            raise resizes.refusal(reason, needs.is_cold)
        return []

    def _book(self, spec: Any) -> None:
        """Count the last claim, which shows as one more instance on its host."""
        groups = spec.maps_requested_resources or ()
        for host, (instances, candidates) in self._proposals.items():
            if host.num_instances > instances:
                # A later filter may have dropped some. Nova notes which it took.
                claim = next(c for c in candidates if _serves(c, groups))
                self.providers.book(self._known(claim))
                self._claimed.update(drives.gb_by_drive(claim["allocations"]))

    def _candidates(
        self, node: Node, flavor: Any, needs: request.Needs
    ) -> list[Allocation]:
        """Return the candidates that still fit a node, without drives."""
        providers = self.providers
        if node.uuid not in self._summaries:
            return []  # It has filled up since Nova asked.
        if eligibility.refusal(
            node,
            flavor,
            needs_drives=needs.layout.needs_drives,
            has_drives=bool(providers.drive_count(node.uuid)),
        ) or (needs.origin and not needs.origin.permits(node.state, providers)):
            return []
        bare = map(allocations.without_drives, node.state.allocation_candidates)
        return [one for one in bare if providers.fits(self._known(one))]

    def _with_drives(
        self,
        node: str,
        candidates: list[Allocation],
        needs: request.Needs,
        contested: Counter[str],
    ) -> list[Allocation]:
        layout, providers = needs.layout, self.providers
        if not providers.drive_count(node):
            return candidates
        uuids = providers.drives_at(node, range(len(providers.drives(node))))
        free = dict(zip(uuids, providers.drives(node), strict=True))
        planned = providers.planned(node, needs.planned_drives, layout.needs)
        if (chosen := planned or choose(layout.needs, free, contested)) is None:
            return []
        return [providers.with_drives(one, layout, chosen) for one in candidates]

    def _known(self, allocation: Allocation) -> Allocation:
        """Leave out shared providers, whose capacity only Placement checks."""
        return allocations.only(allocation, self._summaries.__contains__)


def choose(
    disks: Sequence[Disk], free: Mapping[str, Drive], contested: Counter[str]
) -> list[str] | None:
    """Return a drive for each disk, as if the ``contested`` GB were taken.

    If the disks do not fit that way, they get the least contested drives that fit.
    """
    # Processes know nothing of each other, but can break ties differently.
    salt = os.getpid()
    left = {uuid: drive.free_gb - contested[uuid] for uuid, drive in free.items()}
    uuids = sorted(free, key=lambda uuid: (-left[uuid], hash((salt, uuid))))

    def after_others(uuid: str) -> Drive:
        in_use = free[uuid].in_use or contested[uuid] > 0
        return free[uuid]._replace(free_gb=left[uuid], in_use=in_use)

    def before_others(uuid: str) -> Drive:
        fitting = (disk.gb for disk in disks if disk.gb <= free[uuid].free_gb)
        return free[uuid]._replace(free_gb=max([left[uuid], *fitting]))

    for seen in after_others, before_others:
        if (chosen := choose_drives(disks, list(map(seen, uuids)))) is not None:
            return [uuids[index] for index in chosen]
    return None


def _serves(candidate: Allocation, groups: Sequence[Any]) -> bool:
    return all(
        set(candidate["mappings"][group.requester_id]) == set(group.provider_uuids)
        for group in groups
    )

"""Running Nova's filters on copies of its HostState, which they write to."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

from nova import objects

from nova_diskanti.cloud.allocations import Allocation


def for_filters(state: Any, candidates: Iterable[Allocation]) -> Any:
    host = copy.copy(state)
    host.limits = {}
    host.allocation_candidates = list(candidates)
    host.diskanti_copy = True
    return host


def is_copy(state: Any) -> bool:
    """Say whether the filters are being run by us, who choose the drives later."""
    return hasattr(state, "diskanti_copy")


def filtered(host_manager: Any, hosts: Sequence[Any], spec: Any) -> dict[str, Any]:
    """Return those that pass, by UUID, with the candidates and limits they are left."""
    passed = host_manager.get_filtered_hosts(hosts, spec) if hosts else ()
    return {host.uuid: host for host in passed or () if host.allocation_candidates}


def consumed(
    state: Any, passed: Any, spec: Any, allocation: Allocation, instance: str
) -> Any:
    """Return a copy of a host's state with an instance on it, as Nova would add it."""
    state = copy.copy(state)
    state.limits = passed.limits
    if spec.pci_requests and spec.pci_requests.requests:
        state.pci_stats = copy.deepcopy(state.pci_stats)
    if spec.numa_topology:
        spec = spec.obj_clone()
    for group in spec.maps_requested_resources or ():
        group.provider_uuids = allocation["mappings"][group.requester_id]
    state.consume_from_request(spec)
    state.instances = {instance: objects.Instance(uuid=instance), **state.instances}
    return state

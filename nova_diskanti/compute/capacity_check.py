"""Checking new allocations for providers that concurrent claims put over capacity.

The conductor's claim of an alternate and the claims of stock nova-scheduler have no
other check. Placement refuses a claim on a provider that is already over capacity, so
a new allocation there raced with another. Old allocations are never checked: an
operator may since have lowered the allocation ratio.

A dedicated drive is checked too. Its capacity follows its free space, so a claim of
what was all of it a moment ago can leave space for another.
"""

import threading
import time
from collections.abc import Collection, Mapping
from typing import Any

import nova.conf
from nova import exception
from nova.compute import vm_states
from oslo_log import log as logging

from nova_diskanti.cloud import capacity, drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.exception import DiskantiError

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: Long enough for Nova to remove the allocations of an instance that was refused.
_REMOVAL_SECONDS = 120

#: When each instance was refused. One process checks both instances of a race, so it
#: refuses the first, and leaves that one's allocations out when it checks the second.
_REFUSED: dict[str, float] = {}
_LOCK = threading.Lock()


class OverCapacity(exception.ComputeResourcesUnavailable, DiskantiError):
    """Nova reschedules a build for this, and rolls back an evacuation."""

    def __init__(self, reason: str) -> None:
        exception.ComputeResourcesUnavailable.__init__(self, reason=reason)


def before_spawn(instance: Any, allocations: Mapping[str, Any], node: str) -> None:
    """Check a build, an unshelve or an evacuation to ``node``, but not a rebuild."""
    if instance.vm_state in (vm_states.BUILDING, vm_states.SHELVED_OFFLOADED):
        require_capacity(instance, allocations)
    elif instance.host != CONF.host:
        # An evacuation's allocations include its source host.
        require_capacity(instance, allocations, node)


def require_capacity(
    instance: Any, allocations: Mapping[str, Any], node: str | None = None
) -> None:
    """Raise OverCapacity if a provider, in ``node``'s tree if given, is overused."""
    _REFUSED.pop(instance.uuid, None)
    try:
        placement = Placement()
        providers = set(allocations)
        if node:
            tree = placement.get(f"/resource_providers?in_tree={node}")
            providers &= {one["uuid"] for one in tree["resource_providers"]}
        for provider in sorted(providers):
            _check(placement, instance, provider, allocations[provider]["resources"])
    except ApiError as error:
        # Stock Nova would go on, and the race is far rarer than a failed request.
        LOG.warning(
            "Going on without checking this server's allocations against capacity: "
            "%s. nova-diskanti audit shows any provider that is over capacity.",
            error,
            instance=instance,
        )


def _check(
    placement: Placement, instance: Any, provider: str, claimed: Collection[str]
) -> None:
    usages = capacity.usages(placement.get, provider)
    exceeded = {name: one for name, one in usages.items() if one.used > one.capacity}
    classes = sorted(exceeded.keys() & claimed)
    dedicated = usages.get(drives.DEDICATED_CLASS)
    if not classes and not (dedicated and dedicated.used):
        return
    path = f"/resource_providers/{provider}"
    name = placement.get(path)["name"]
    consumers = placement.get(f"{path}/allocations")["allocations"]
    with _LOCK:
        now = time.monotonic()
        for uuid, when in list(_REFUSED.items()):
            if now - when > _REMOVAL_SECONDS:
                _REFUSED.pop(uuid, None)
        staying = [c["resources"] for u, c in consumers.items() if u not in _REFUSED]
        for resource in classes:
            used = sum(held.get(resource, 0) for held in staying)
            if used > (limit := exceeded[resource].capacity):
                _REFUSED[instance.uuid] = now
                raise OverCapacity(
                    "two requests claimed the same capacity; try again "
                    f"({name} has {used} {resource} claimed of {limit})"
                )
        if len(staying) > 1 and any(drives.DEDICATED_CLASS in s for s in staying):
            _REFUSED[instance.uuid] = now
            raise OverCapacity(
                "two requests claimed the same drive; try again "
                f"({name} is dedicated to one of them)"
            )

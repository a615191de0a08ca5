"""What keeps an instance on its host, by fields of both Nova's objects and its API.

Instances and groups are Nova's objects, or anything with the fields that are read.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from oslo_utils import strutils

from nova_diskanti.cloud import metadata
from nova_diskanti.cloud.trees import Tree
from nova_diskanti.model import Group, Instance, Policy


def by_state(instance: Any, *, cold: bool, host_up: bool) -> str | None:
    """Return why an instance's state bars a move. Stopped ones move if ``cold``."""
    consolidate = metadata.settings(instance.metadata).get("consolidate")
    if not strutils.bool_from_string(consolidate, default=True):
        return "it is opted out by diskanti:consolidate=false"
    if instance.locked:
        return "it is locked"
    if not host_up:
        return "its host is down"
    if instance.task_state:
        return f"it is busy ({instance.task_state})"
    if instance.vm_state == "resized":
        return "it has a resize or migration that is not confirmed"
    if instance.vm_state == "stopped":
        return None if cold else "it is stopped, and cold migration is not allowed"
    if instance.vm_state not in ("active", "paused"):
        return f"its state is {instance.vm_state}"
    return None


def by_group(group: Any, uuid: str, hosts: Mapping[str, str]) -> str | None:
    """Return why a server group bars a member's move, given each instance's host.

    Anti-affinity only narrows where it may go, so that is left to the plan.
    """
    others = [hosts[one] for one in group.members if one != uuid and one in hosts]
    if group.policy == "affinity":
        # Nova ties even a lone member to the host that it is on.
        return f"affinity group {group.name} ties it to its host"
    if group.policy == "soft-affinity" and hosts[uuid] in others:
        return f"a move would separate it from soft-affinity group {group.name}"
    if group.policy == "soft-anti-affinity" and others:
        return (
            f"a move could put it on a host with another member of soft-anti-affinity "
            f"group {group.name}"
        )
    return None


def spreads(group: Any, *, drain: bool) -> bool:
    """Say whether a group's members may move, if only to hosts without another."""
    return drain and group.policy == "soft-anti-affinity"


def max_per_host(group: Any) -> int:
    return int((group.rules or {}).get("max_server_per_host", 1))


def groups(
    found: Iterable[Any], instances: Iterable[Instance], trees: Mapping[str, Tree]
) -> dict[str, Group]:
    """Return the hard groups. A member being built or moved counts where it claims."""
    listed = {instance.name: instance.host for instance in instances}
    claimed = defaultdict(list)
    for name, tree in trees.items():
        for consumer in tree.claims:
            if listed.get(consumer) != name:
                claimed[consumer].append(name)
    return {
        group.uuid: Group(
            group.uuid,
            Policy(group.policy),
            max_per_host(group),
            dict(Counter(name for one in group.members for name in claimed[one])),
        )
        for group in found
        if is_hard(group)
    }


def is_hard(group: Any) -> bool:
    return group.policy in tuple(Policy)

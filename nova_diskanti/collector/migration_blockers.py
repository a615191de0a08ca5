"""Whether a server may move, by what both sources show of it."""

import dataclasses
import shlex
from collections.abc import Mapping

from oslo_utils import strutils

from nova_diskanti.cloud import drives, metadata
from nova_diskanti.collector import drive_states
from nova_diskanti.collector.records import Node, Server, ServerGroup


def by_drives(server: Server, node: Node, host: str) -> str | None:
    """Return why a server's disks cannot be copied. ``host`` is the node's name."""
    tree = node.tree
    if (held := tree.allocations.get(server.uuid)) is None:
        return None
    for drive in tree.drives:
        used = drive.uuid in held.gb_by_drive
        if used and drives.is_unreadable(tree.traits[drive.uuid]):
            state = drive_states.state(tree, drive)
            return (
                f"it has a disk on drive {state.name}, which cannot be used: "
                f"{state.why_closed}; bring the drive back, or run "
                f"`nova-diskanti recover {shlex.quote(host)}`"
            )
    return None


def of_drive_move(server: Server, node: Node, host: str) -> str | None:
    """Return why a server's disks may not move to other drives of its own node."""
    any_hardware = dataclasses.replace(server, hardware_blocker=None)
    return by_drives(server, node, host) or by_state(any_hardware, node, cold=True)


def by_state(server: Server, node: Node, *, cold: bool) -> str | None:
    """Return why a server must stay on its node. Stopped ones move if ``cold``."""
    if node.bare_metal:
        return "it is a bare metal server"
    consolidate = metadata.settings(server.metadata).get("consolidate")
    if not strutils.bool_from_string(consolidate, default=True):
        return "it is opted out by diskanti:consolidate=false"
    if server.locked:
        return "it is locked"
    if not node.up:
        return "its host is down"
    if server.task_state:
        return f"it is busy ({server.task_state})"
    if server.vm_state == "resized":
        return "it has a resize or migration that is not confirmed"
    if server.stopped and not cold:
        return "it is stopped, and cold migration is not allowed"
    if server.vm_state not in ("active", "paused", "stopped"):
        return f"its state is {server.vm_state}"
    return server.hardware_blocker


def by_group(group: ServerGroup, uuid: str, hosts: Mapping[str, str]) -> str | None:
    """Return why a server group bars a member's move, given each server's host.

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


def spreads(group: ServerGroup, *, drain: bool) -> bool:
    """Say whether a group's members may move, if only to hosts without another."""
    return drain and group.policy == "soft-anti-affinity"


def max_per_host(group: ServerGroup) -> int:
    return int((group.rules or {}).get("max_server_per_host", 1))

"""The instances on a node, and what keeps one where it is."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nova import objects
from nova.compute import utils as compute_utils
from nova.compute import vm_states
from nova.virt import hardware
from oslo_utils import timeutils

from nova_diskanti.cloud import disks, metadata

#: What is read of an instance, loaded with it and not one query at a time.
ATTRIBUTES = ("flavor", "info_cache", "metadata", "pci_requests", "system_metadata")

_MOVED = ("completed", "confirmed", "done", "finished", "reverted")
_NO = frozenset({"false", "no", "off", "0"})


@dataclass(frozen=True)
class Resident:
    """Nova's instance, with the context of its cell and its disks."""

    context: Any
    instance: Any
    volume_backed: bool
    layout: disks.Layout

    @property
    def stopped(self) -> bool:
        return bool(self.instance.vm_state == vm_states.STOPPED)


def resident(context: Any, instance: Any, mappings: Any) -> Resident:
    on_volume = compute_utils.is_volume_backed_instance(context, instance, mappings)
    layout = disks.layout(instance.flavor, mappings, is_bfv=on_volume)
    return Resident(context, instance, on_volume, layout)


def moved_within(context: Any, seconds: float) -> set[str]:
    """Return the instances of a cell that anyone has moved so recently."""
    if seconds <= 0:
        return set()
    since = timeutils.utcnow() - datetime.timedelta(seconds=seconds)
    filters = {"changes-since": since, "status": list(_MOVED)}
    found = objects.MigrationList.get_by_filters(context, filters)
    return {migration.instance_uuid for migration in found}


def hindrance(server: Resident, *, cold: bool, host_up: bool) -> str | None:
    """Say what, in an instance's own state, keeps it from moving."""
    instance = server.instance
    if metadata.settings(instance.metadata).get("consolidate") in _NO:
        return "it is opted out by diskanti:consolidate=false"
    if instance.locked:
        return "it is locked"
    if not host_up:
        return "its host is down"
    if instance.task_state:
        return f"it is busy ({instance.task_state})"
    if instance.vm_state == vm_states.RESIZED:
        return "it has a resize or migration that is not confirmed"
    if objects.ShareMappingList.get_by_instance_uuid(server.context, instance.uuid):
        return "Nova moves no instance with a share attached"
    if _has_accelerator(instance):
        return "Nova moves no instance with an accelerator"
    if server.stopped:
        return None if cold else "it is stopped, and cold migration is not allowed"
    if instance.vm_state not in (vm_states.ACTIVE, vm_states.PAUSED):
        return f"its state is {instance.vm_state}"
    if device := _tied_by(instance):
        return f"it cannot be live-migrated with {device}"
    return None


def group_hindrance(group: Any, uuid: str, hosts: Mapping[str, str]) -> str | None:
    """Say how a server group holds a member, given the host of each instance.

    Anti-affinity only narrows where it may go, so that is left to the plan.
    """
    others = [hosts[one] for one in group.members if one != uuid and one in hosts]
    if group.policy == "affinity":
        # Nova ties even a lone member to the host that it is on.
        return f"affinity group {group.name} ties it to its host"
    if group.policy == "soft-affinity" and hosts[uuid] in others:
        return f"a move would part it from soft-affinity group {group.name}"
    if group.policy == "soft-anti-affinity" and others:
        return f"a move could crowd soft-anti-affinity group {group.name}"
    return None


def max_per_host(group: Any) -> int:
    return int((group.rules or {}).get("max_server_per_host", 1))


def _has_accelerator(instance: Any) -> bool:
    return bool(instance.flavor.extra_specs.get("accel:device_profile")) or any(
        port["vnic_type"].startswith("accelerator-")
        for port in instance.get_network_info()
    )


def _tied_by(instance: Any) -> str | None:
    """Name the hardware for which Nova would refuse a live migration."""
    flavor, image = instance.flavor, instance.image_meta
    for request in instance.pci_requests.requests if instance.pci_requests else ():
        if request.source == request.FLAVOR_ALIAS and not request.is_live_migratable():
            return "a PCI passthrough device"
    if hardware.get_mem_encryption_constraint(flavor, image):
        return "encrypted memory"
    if hardware.get_vtpm_constraint(flavor, image):
        return "a virtual TPM"
    return None

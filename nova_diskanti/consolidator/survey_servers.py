"""The instances on a node, and what keeps one where it is."""

import datetime
from dataclasses import dataclass
from typing import Any

from nova import objects
from nova.compute import utils as compute_utils
from nova.compute import vm_states
from nova.virt import hardware
from oslo_utils import timeutils

from nova_diskanti.cloud import disks, migration_blockers

#: What is read of an instance, loaded with it and not one query at a time.
ATTRIBUTES = ("flavor", "info_cache", "metadata", "pci_requests", "system_metadata")

_MOVED = ("completed", "confirmed", "done", "finished", "reverted")


@dataclass(frozen=True)
class Resident:
    """Nova's instance, with the context of its cell and its disks."""

    context: Any
    instance: Any
    volume_backed: bool
    layout: disks.Layout
    has_shares: bool

    @property
    def stopped(self) -> bool:
        return bool(self.instance.vm_state == vm_states.STOPPED)


def resident(context: Any, instance: Any, mappings: Any) -> Resident:
    on_volume = compute_utils.is_volume_backed_instance(context, instance, mappings)
    layout = disks.layout(
        instance.flavor, mappings, is_bfv=on_volume, image=instance.image_meta
    )
    shares = objects.ShareMappingList.get_by_instance_uuid(context, instance.uuid)
    return Resident(context, instance, on_volume, layout, bool(shares))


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
    if why := migration_blockers.by_state(instance, cold=cold, host_up=host_up):
        return why
    if server.has_shares:
        return "Nova moves no instance with a share attached"
    if _has_accelerator(instance):
        return "Nova moves no instance with an accelerator"
    if not server.stopped and (device := _tied_by(instance)):
        return f"it cannot be live-migrated with {device}"
    return None


def _has_accelerator(instance: Any) -> bool:
    return bool(instance.flavor.extra_specs.get("accel:device_profile")) or any(
        port["vnic_type"].startswith("accelerator-")
        for port in instance.get_network_info()
    )


def _tied_by(instance: Any) -> str | None:
    """Name the hardware that keeps a running instance on its host."""
    flavor, image = instance.flavor, instance.image_meta
    for request in instance.pci_requests.requests if instance.pci_requests else ():
        if request.source == request.FLAVOR_ALIAS and not request.is_live_migratable():
            return "a PCI passthrough device"
    if hardware.get_mem_encryption_constraint(flavor, image):
        return "encrypted memory"
    if hardware.get_vtpm_constraint(flavor, image):
        return "a virtual TPM"
    return None

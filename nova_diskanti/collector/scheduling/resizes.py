"""Resizes that the source host refuses, and what they leave in the request spec.

The conductor stores the new flavor in the request spec once a host is chosen, and
nothing takes it out when the resize then fails. Every later move asks for it.
"""

from collections import Counter
from typing import Any

import nova.conf
from nova import block_device, exception, objects
from nova.compute import task_states
from nova.objects import fields
from nova.virt import hardware
from oslo_log import log as logging

from nova_diskanti.cloud import resource_requests
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import cells, trees

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

#: What refusal() returns.
REFUSALS = (exception.NoValidHost, exception.MigrationPreCheckError)


def refusal(reason: str, is_cold: bool) -> Exception:
    """Return the error that takes a reason to the user who asked.

    In a resize or cold migration, the conductor replaces the reason of a NoValidHost
    with its own. It keeps that of a failed pre-check, in the server's action.
    """
    error = exception.NoValidHost(reason=reason)
    if is_cold:
        return exception.MigrationPreCheckError(reason=error.format_message())
    return error


def review(context: Any, spec: Any) -> bool:
    """Correct a move's request spec, and say whether its flavor had to be replaced.

    Raises a refusal for a resize that the source host would refuse.
    """
    # The conductor names the instance's cell in every move, and in no build.
    if not (cell := resource_requests.destination(spec, "cell")):
        return False

    def read(there: Any) -> Any:
        attributes = ["flavor", "system_metadata", "pci_requests"]
        return objects.Instance.get_by_uuid(there, spec.instance_uuid, attributes)

    try:
        instance = cells.read(context.elevated(), cell, read)
    except exception.InstanceNotFound:
        return False
    other = spec.flavor.id != instance.flavor.id
    if other and instance.task_state == task_states.RESIZE_PREP:
        _refuse_smaller_disks(context, cell, spec, instance)
        return False
    if other:
        LOG.info(
            "The request spec has flavor %s, left by a failed resize. Using the "
            "server's flavor, %s; no action is needed.",
            spec.flavor.name,
            instance.flavor.name,
            instance=instance,
        )
    use_own_flavor(spec, instance)
    return other


def use_own_flavor(spec: Any, instance: Any) -> None:
    """Put back all that a resize changes in a request spec.

    A cold migration since then has put back the flavor, but not the rest.
    """
    if spec.flavor.id != instance.flavor.id:
        spec.flavor = instance.flavor
    try:
        topology = hardware.numa_get_constraints(instance.flavor, instance.image_meta)
    except exception.NovaException as error:
        # Nova's rules have become stricter since the instance was built.
        LOG.info(
            "Using the NUMA topology in the request spec, as Nova now rejects the "
            "flavor and image: %s. No action is needed.",
            error,
            instance=instance,
        )
    else:
        spec.numa_topology = topology
    # With PCI in Placement, the conductor needs an answer for the devices it asked for.
    if not CONF.filter_scheduler.pci_in_placement and (
        _aliases(spec.pci_requests) != _aliases(instance.pci_requests)
    ):
        spec.pci_requests = instance.pci_requests


def _aliases(pci_requests: Any) -> Counter[tuple[str, int]]:
    requests = pci_requests.requests if pci_requests else ()
    return Counter((one.alias_name, one.count) for one in requests if one.alias_name)


def _refuse_smaller_disks(context: Any, cell: Any, spec: Any, instance: Any) -> None:
    """Apply the libvirt driver's rule, where the source host has our driver."""
    new, old = spec.flavor, instance.flavor
    if new.root_gb >= old.root_gb and new.ephemeral_gb >= old.ephemeral_gb:
        return

    def read(there: Any) -> tuple[Any, Any]:
        place = instance.host, instance.node
        node = objects.ComputeNode.get_by_host_and_nodename(there, *place)
        return instance.get_bdms(), node

    mappings, node = cells.read(context.elevated(), cell, read)
    mapped = filter(block_device.new_format_is_ephemeral, mappings)
    ephemeral = sum(one.volume_size or 0 for one in mapped) or old.ephemeral_gb
    if new.root_gb < old.root_gb and not ("is_bfv" in spec and spec.is_bfv):
        disk, has, gets = "root disk", old.root_gb, new.root_gb
    elif new.ephemeral_gb < ephemeral:
        disk, has, gets = "ephemeral space", ephemeral, new.ephemeral_gb
    else:
        return
    if node.hypervisor_type.lower() == fields.HVType.QEMU and _has_drives(node.uuid):
        raise refusal(
            f"Unable to resize disk down: the server's {disk} is {has} GB, and "
            f"flavor {new.name} gives {gets} GB. Choose one with at least {has} GB.",
            is_cold=True,
        )


def _has_drives(node: str) -> bool:
    try:
        return trees.drive_traits(Placement().get, node) is not None
    except ApiError:
        return False  # The source host still refuses.

"""Where a moving server's local disks are, and which hosts can receive them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import nova.conf
from nova import exception, objects
from nova.compute import task_states
from oslo_log import log as logging

from nova_diskanti import conf
from nova_diskanti.cloud import backends, disks, resource_requests
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.backends import Operation
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import nova_db, trees
from nova_diskanti.files.text import some

CONF = nova.conf.CONF
conf.register_opts(CONF)
LOG = logging.getLogger(__name__)

_OPERATIONS = {
    task_states.MIGRATING: Operation.LIVE,
    task_states.REBUILDING: Operation.EVACUATE,
}


@dataclass(frozen=True)
class Origin:
    source: backends.Source
    cell: str | None
    has_ephemeral: bool
    #: Whether an administrator chose the destination.
    named: bool

    @classmethod
    def of(cls, spec: Any, instance: Any, layout: disks.Layout) -> Self | None:
        """Return None for a server that has no disks on a host."""
        if instance is None or not instance.host or not layout.bundles:
            return None
        present = disks.ephemeral_disks(instance.flavor, instance.get_bdms())
        operation = _OPERATIONS.get(instance.task_state, Operation.COLD)
        source = backends.Source(instance.host, _images_type(instance), operation)
        cell, host = (resource_requests.destination(spec, f) for f in ("cell", "host"))
        return cls(source, cell and cell.uuid, bool(present), bool(host))

    def permits(self, state: Any, providers: Providers) -> bool:
        """Say whether the disks would arrive on the node of Nova's HostState."""
        if self.cell and state.cell_uuid != self.cell:
            # Between cells the root travels as a snapshot, and nothing else does.
            return not (self.has_ephemeral and backends.is_libvirt(state))
        traits = providers.drive_traits(state.uuid)
        there = backends.images_type(state, traits, CONF.diskanti.default_images_type)
        return self.source.permits(state.host, there, self.named)

    def explain(self, states: Iterable[Any], providers: Providers, uuid: str) -> None:
        """Log which hosts this ruled out, for a server that was left with none."""
        if hosts := sorted({s.host for s in states if not self.permits(s, providers)}):
            LOG.warning(
                "Nova cannot be relied on to move the local disks from %s (image back "
                "end: %s) to %s, which are in another cell or have another or an "
                "undeclared back end. To declare one, %s.",
                self.source.host,
                self.source.images_type or "not declared",
                some(hosts),
                backends.HOW_TO_DECLARE,
                instance_uuid=uuid,
            )


def _images_type(instance: Any) -> str | None:
    context = instance._context
    try:
        found = objects.ComputeNode.get_by_host_and_nodename(
            context, instance.host, instance.node
        )
    except exception.ComputeHostNotFound:
        return None
    try:
        traits = trees.drive_traits(Placement().get, found.uuid)
    except ApiError as error:
        raise exception.NoValidHost(
            reason=f"Placement did not list the drives of host {instance.host}: "
            f"{error}. Check Placement, then repeat the request."
        ) from error
    node = nova_db.node(found, None, context)
    node.aggregates = objects.AggregateList.get_by_host(context, instance.host)
    return backends.images_type(node, traits, CONF.diskanti.default_images_type)

"""Operations that nova-compute was stopped in, and that Nova would leave open."""

from pathlib import Path
from typing import Any

import nova.conf
from nova import objects
from nova.compute import rpcapi, task_states, vm_states
from oslo_log import log as logging

from nova_diskanti.compute import claims, folder
from nova_diskanti.compute.folder import Folder

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_OPEN = ["post-migrating", "confirming", "reverting"]


def close(context: Any, placement: Any, instances: Path) -> None:
    """At start, end each as Nova ends one that fails. A hard reboot then starts it.

    Only in states which show that this host had taken the request off its queue.
    """
    filters = {"host": CONF.host, "status": _OPEN}
    for migration in objects.MigrationList.get_by_filters(context, filters):
        try:
            if not migration.cross_cell_move:
                _close(context, placement, instances, migration)
        except Exception:
            # The host must start for its other guests.
            LOG.exception("Cannot close migration %s.", migration.uuid)
    # The root is in Glance by now, and some of the files may be gone.
    offloading = {"host": CONF.host, "task_state": task_states.SHELVING_OFFLOADING}
    shelved = offloading | {"vm_state": vm_states.SHELVED, "deleted": False}
    for instance in objects.InstanceList.get_by_filters(context, shelved):
        rpcapi.ComputeAPI().shelve_offload_instance(context, instance, False, [])


def _close(context: Any, placement: Any, instances: Path, migration: Any) -> None:
    instance = migration.instance
    is_source = migration.source_compute == CONF.host
    if migration.status == "confirming":
        if is_source:
            # Nova passes over a second request to confirm.
            rpcapi.ComputeAPI().confirm_resize(context, instance, migration, CONF.host)
        return
    if instance.host != CONF.host:
        return
    if instance.task_state == task_states.RESIZE_REVERTING:
        if not _revert_has_begun(Folder(instances, instance.uuid), is_source):
            return
        if is_source and instance.flavor.id == migration.old_instance_type_id:
            claims.restore(placement, context, instance, migration)
    elif instance.task_state != task_states.RESIZE_FINISH:
        return
    migration.status = "error"
    migration.save()
    instance.vm_state, instance.task_state = vm_states.ERROR, None
    instance.save()
    placement.delete_allocation_for_instance(context, migration.uuid, "migration")
    LOG.error(
        "nova-compute was stopped during migration %s. The server is on this host; "
        "hard reboot it.",
        migration.uuid,
        instance=instance,
    )


def _revert_has_begun(home: Folder, is_source: bool) -> bool:
    if home.read_note(folder.REPLACED_BY):
        return True
    aside = Folder(home.instances, home.uuid, "_resize")
    return is_source and not (home.path.exists() and aside.path.exists())

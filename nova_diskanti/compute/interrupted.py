"""Operations that a stop of nova-compute interrupted, and that Nova never ends."""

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

_UNFINISHED = ["post-migrating", "confirming", "reverting"]


def end_all(context: Any, client: Any, instances: Path) -> None:
    """At startup, fail or resume each, so that a hard reboot can start its instance.

    Only in states which show that this host had taken the request off its queue.
    """
    filters = {"host": CONF.host, "status": _UNFINISHED}
    for migration in objects.MigrationList.get_by_filters(context, filters):
        try:
            if not migration.cross_cell_move:
                _end_migration(context, client, instances, migration)
        except Exception:
            # The host must start for its other guests.
            LOG.exception(
                "Cannot end migration %s, which a stop of nova-compute interrupted. "
                "It is retried at the next start; run nova-diskanti audit.",
                migration.uuid,
                instance_uuid=migration.instance_uuid,
            )
    # The root is in Glance by now, and some of the files may be gone.
    offloading = {"host": CONF.host, "task_state": task_states.SHELVING_OFFLOADING}
    shelved = offloading | {"vm_state": vm_states.SHELVED, "deleted": False}
    for instance in objects.InstanceList.get_by_filters(context, shelved):
        rpcapi.ComputeAPI().shelve_offload_instance(context, instance, False, [])


def _end_migration(context: Any, client: Any, instances: Path, migration: Any) -> None:
    instance = migration.instance
    is_source = migration.source_compute == CONF.host
    if migration.status == "confirming":
        if is_source:
            # Nova ignores a second request to confirm.
            rpcapi.ComputeAPI().confirm_resize(context, instance, migration, CONF.host)
        return
    if instance.host != CONF.host:
        return
    if instance.task_state == task_states.RESIZE_REVERTING:
        if not _revert_has_begun(Folder(instances, instance.uuid), is_source):
            return
        if is_source and instance.flavor.id == migration.old_instance_type_id:
            claims.fail_migration(client, context, instance, migration)
    elif instance.task_state != task_states.RESIZE_FINISH:
        return
    migration.status = "error"
    migration.save()
    instance.vm_state, instance.task_state = vm_states.ERROR, None
    instance.save()
    client.delete_allocation_for_instance(context, migration.uuid, "migration")
    LOG.error(
        "nova-compute was stopped during migration %s. The server is on this host; "
        "hard reboot it.",
        migration.uuid,
        instance=instance,
    )


def _revert_has_begun(inst_dir: Folder, is_source: bool) -> bool:
    if inst_dir.read_note(folder.REPLACED_BY):
        return True
    resize_dir = Folder(inst_dir.instances, inst_dir.uuid, "_resize")
    return is_source and not (inst_dir.path.exists() and resize_dir.path.exists())

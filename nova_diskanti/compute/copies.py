"""The second copy of an instance's disks, which a migration leaves on the other host.

Nova deletes it without checking the copy in use. Here it is deleted only once the
instance's host confirms that it has the disks. Until then it is *kept*: its folder gets
a name that Nova ignores, and no guest is ever started from it.
"""

import json
import secrets
import shutil
from collections.abc import Collection, Mapping
from typing import Any

import nova.conf
import oslo_messaging as messaging
from nova import rpc
from oslo_log import log as logging

from nova_diskanti.cloud import drives, layouts
from nova_diskanti.cloud.layouts import File
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.compute import folder, layout
from nova_diskanti.compute.errors import HostError, explain
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.layout import Files
from nova_diskanti.exception import DiskantiError

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_TIMEOUT = 30


def disks_on(context: Any, host: str, inst_dir: Folder, consumer: str) -> Files | None:
    """Return a host's disks of an instance.

    Returns None for a host that cannot tell: its driver is too old, or ``consumer``
    has no drive allocation, so the driver may be Nova's own. Raises on no answer.
    """
    if host != CONF.host and not drives.gb_by_drive(Placement().claims(consumer)):
        return None
    return _request_files(context, host, inst_dir)


def lacking(disks: Collection[str], found: Mapping[str, File]) -> list[str]:
    return sorted(d for d in disks if d not in found or not found[d].present)


def record(old: Folder, host: str, files: Mapping[str, str]) -> None:
    """Note the names of the files on ``host`` that replace a folder's disks."""
    old.write_note(folder.REPLACED_BY, json.dumps({"host": host, "files": files}))


def keep(old: Folder) -> Folder:
    """Rename a folder so that Nova neither uses nor deletes it, and return it."""
    kept = Folder(old.instances, old.uuid, f"{folder.KEPT}{secrets.token_hex(4)}")
    old.path.rename(kept.path)
    folder.sync(old.instances)
    return kept


def keep_unless_copied(context: Any, copy: Folder, host: str) -> None:
    """Keep a folder that is about to be deleted, unless ``host`` has its disks."""
    if not (names := {*copy.data_disks(), *(d for f in copy.incoming() for d in f)}):
        return
    try:
        if (answer := disks_on(context, host, copy, copy.uuid)) is None:
            return
        there = answer[""]
        if not (lost := lacking(names, there)):
            return
        why = f"Host {host} lacks {', '.join(lost)}. Restore the drive or file there."
        if there.keys() >= names:
            record(copy, host, {disk: there[disk].name for disk in names})
    except (DiskantiError, OSError) as error:
        why = explain(error)
    path = keep(copy).path
    LOG.warning(
        "Keeping the server's disks in %s, as they may be the only good copy; "
        "nova-diskanti audit lists the folder until it is removed. %s",
        path,
        why,
        instance_uuid=copy.uuid,
    )


def remove_if_replaced(context: Any, kept: Folder, host: str | None) -> None:
    """Remove a kept folder if the instance's ``host`` has its replacement files.

    Names are compared, so that a blank disk from a rebuild or a repair does not count.
    """
    if (text := kept.read_note(folder.REPLACED_BY)) is None:
        return
    note = json.loads(text)
    if host is None or note["host"] != host:
        return
    answer = _request_files(context, host, kept) or {}
    there = {f.name for files in answer.values() for f in files.values() if f.present}
    if note["files"] and there >= set(note["files"].values()):
        LOG.info("Removing %s, as host %s has the server's disks.", kept.path, host)
        shutil.rmtree(kept.path)


def _request_files(context: Any, host: str, inst_dir: Folder) -> Files | None:
    if host == CONF.host:
        return layout.files(inst_dir.instances, inst_dir.uuid)
    target = messaging.Target(topic=layouts.TOPIC, version=layouts.FILES_VERSION)
    client = rpc.get_client(target).prepare(server=host, timeout=_TIMEOUT)
    try:
        reply = client.call(context, "files", uuid=inst_dir.uuid)
    except messaging.MessagingException as error:
        kinds = type(error).__name__, getattr(error, "exc_type", "")
        if "UnsupportedVersion" in kinds:
            return None
        raise HostError(
            f"Host {host} did not answer whether it has the server's disks. Check that "
            f"its nova-compute is running. Cause: {error}"
        ) from error
    return {
        suffix: {disk: File(**file) for disk, file in files.items()}
        for suffix, files in reply.items()
    }

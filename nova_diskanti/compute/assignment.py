"""The part of the driver that finds each disk's drive, and checks that drive."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from nova.compute import vm_states
from oslo_log import log as logging
from oslo_utils import units

from nova_diskanti.cloud import disks
from nova_diskanti.compute import (
    claims,
    drive_io,
    space,
)
from nova_diskanti.compute.errors import DriveError, explain
from nova_diskanti.compute.host import CONF, HostDriver
from nova_diskanti.conf.compute import OFF_DRIVES
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)


class AssignmentDriver(HostDriver):
    def _with_drives(
        self, context: Any, instance: Any, allocations: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        """Return the allocations, after claiming drives if the new disks need them."""
        layout = claims.layout(context, instance, instance.flavor)
        inst_dir = self._folder(instance.uuid)
        if self._drive_ids().keys() & allocations.keys():
            return allocations
        if layout.needs_drives and instance.vm_state == vm_states.BUILDING:
            raise DriveError(
                "No drive was claimed, though the flavor has diskanti: extra specs. "
                "Run nova-diskanti-status upgrade check, and do not force a host past "
                "the filters of nova-scheduler."
            )
        leaving_drives = CONF.diskanti.move_disks_on_start == OFF_DRIVES
        if leaving_drives or not (layout.needs_drives or inst_dir.linked()):
            return allocations
        try:
            return claims.claim(instance.uuid, self._node_uuid, layout, ())
        except DiskantiError as error:
            # Disks that are in the instance folder already may be rebuilt there.
            if layout.needs_drives and not inst_dir.plain():
                raise
            LOG.warning(
                "Cannot claim drives for the server. %s",
                explain(error),
                instance=instance,
            )
            return allocations

    def _require_space_to_rebuild(
        self, instance: Any, drive_ids: Collection[str]
    ) -> None:
        """Raise if a drive would be full even without the disks that are erased."""
        files = self._folder(instance.uuid).links().values()
        for drive in self._drives.latest():
            if drive.is_full and drive.id in drive_ids:
                old = [
                    f for f in files if f.parent == drive.path and drive_io.exists(f)
                ]
                freed = sum(drive_io.call(f, os.stat, f).st_blocks * 512 for f in old)
                if drive.free_bytes + freed < units.Gi:
                    space.require(drive, space.Need(0), None)

    def _new_drives(
        self,
        context: Any,
        instance: Any,
        allocations: Mapping[str, Any],
        present: Collection[str] = (),
        written: Mapping[str, int] | None = None,
    ) -> dict[str, str]:
        """As _claimed_drives(), for disks that are yet to be made or sent.

        Also raises if a drive is not of the kind that the flavor asks for, or lacks
        real space. ``written`` has the bytes that each disk will bring.
        """
        layout = claims.layout(context, instance, instance.flavor)
        drives = self._assign(instance, layout, allocations, present)
        ids, classes = self._drive_ids(), self._drive_classes()
        claims.require_kinds(layout, allocations, ids, drives, classes)
        self._require_space(space.needs(layout, drives, written or {}))
        return drives

    def _claimed_drives(
        self,
        context: Any,
        instance: Any,
        allocations: Mapping[str, Any],
        present: Collection[str] = (),
    ) -> dict[str, str]:
        """Return each disk's drive on this host, or raise if one is unusable."""
        layout = claims.layout(context, instance, instance.flavor)
        drives = self._assign(instance, layout, allocations, present)
        for drive_id in set(drives.values()):
            self._drives.require(drive_id)
        return drives

    def _assign(
        self,
        instance: Any,
        layout: disks.Layout,
        allocations: Mapping[str, Any],
        present: Collection[str],
    ) -> dict[str, str]:
        ids, classes = self._drive_ids(), self._drive_classes()
        drives = claims.assign(layout, allocations, ids, present, classes)
        if layout.bundles and not drives:
            LOG.warning(
                "The server has no drive allocation, so its disks go in the instance "
                "folder. Migrate it to put them on drives.",
                instance=instance,
            )
        return drives

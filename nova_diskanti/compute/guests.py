"""The driver's second layer: making and deleting the disks of this host's guests."""

import contextlib
import shutil
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from nova import context as nova_context
from nova import objects
from nova.compute import task_states, vm_states
from oslo_log import log as logging

from nova_diskanti.compute import (
    capacity_check,
    claims,
    cold,
    conversion,
    copies,
    ephemeral,
    folder,
    inventory,
)
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.host import CONF, HostDriver
from nova_diskanti.compute.rebuild import restore_image
from nova_diskanti.conf.compute import OFF_DRIVES
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)


class GuestDriver(HostDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        self._spared: set[str] = set()

    def default_device_names_for_instance(
        self, instance: Any, root_device_name: str, *block_device_lists: Any
    ) -> None:
        """Split before devices are named, so that the data disks come in a row."""
        image, ephemerals, *others = block_device_lists
        context = nova_context.get_admin_context()
        ephemerals = ephemeral.split(context, instance, ephemerals)
        super().default_device_names_for_instance(
            instance, root_device_name, image, ephemerals, *others
        )

    def spawn(
        self,
        context: Any,
        instance: Any,
        image_meta: Any,
        injected_files: Any,
        admin_password: str | None,
        allocations: Mapping[str, Any],
        network_info: Any = None,
        block_device_info: Any = None,
        power_on: bool = True,
        accel_info: Any = None,
    ) -> None:
        """Serves boot, rebuild, unshelve and evacuate."""
        capacity_check.before_spawn(instance, allocations, self._host.get_node_uuid())
        home = self._folder(instance.uuid)
        with self._claim_restored(instance):
            if instance.task_state != task_states.REBUILD_SPAWNING:
                allocations = self._with_drives(context, instance, allocations)
            drives = self._claimed_drives(context, instance, allocations)
            ephemeral.refresh(context, instance, block_device_info)
            self._sweeper.make_way(instance)
            with self._trash.after(instance.uuid):
                cold.abandon(home)
            with self._trash.after(instance.uuid), self._filling(instance):
                home.place(drives, self._trash.mark)
                super().spawn(
                    context,
                    instance,
                    image_meta,
                    injected_files,
                    admin_password,
                    allocations,
                    network_info=network_info,
                    block_device_info=block_device_info,
                    power_on=power_on,
                    accel_info=accel_info,
                )
            ephemeral.save_names(block_device_info)

    def rebuild(
        self,
        context: Any,
        instance: Any,
        image_meta: Any,
        injected_files: Any,
        admin_password: str | None,
        allocations: dict[str, Any],
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Refuse what would fail once the disks are erased. Nova does the rebuild.

        It hands this very ``allocations`` to spawn().
        """
        with self._claim_restored(instance):
            try:
                if instance.host == CONF.host:
                    node = self._host.get_node_uuid()
                    allocations |= self._saved_claims.restore(instance, node) or {}
                    self._saved_claims.save(instance.uuid, allocations)
                allocations |= self._with_drives(context, instance, allocations)
                self._claimed_drives(context, instance, allocations)
            except (DiskantiError, OSError) as error:
                if self.instance_exists(instance):
                    xml = self._host.get_guest(instance).get_xml_desc()
                    restore_image(context, instance, xml, self._image_api)
                raise DriveError(
                    f"The server cannot be rebuilt on {CONF.host}, and no disk was "
                    f"erased: {error}"
                ) from error
        raise NotImplementedError

    def destroy(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """At start, Nova takes an evacuation that has begun for one that has ended."""
        if undecided := self._is_being_evacuated(context, instance):
            self._saved_claims.save(instance.uuid, self._allocations(context, instance))
        with self._files_spared(instance, undecided):
            super().destroy(context, instance, *args, **kwargs)

    def delete_instance_files(self, instance: Any) -> bool:
        uuid = instance.uuid
        if uuid in self._spared and not is_deleted(instance):
            return False
        with self._trash.after(uuid):
            # Nova removes one of an instance's folders, and is stuck if it has more.
            stale, aside = [self._folder(uuid, "_del")], self._folder(uuid, "_resize")
            if is_deleted(instance):
                stale += [aside, *folder.kept(self._instances, uuid)]
                self.job_tracker.terminate_jobs(instance)
            elif aside.path.exists():
                copies.keep(aside)
            for each in stale:
                shutil.rmtree(each.path, ignore_errors=True)
            return super().delete_instance_files(instance)

    @contextlib.contextmanager
    def _files_spared(self, instance: Any, wanted: bool = True) -> Iterator[None]:
        """Let Nova clean up all that a guest has here but for its folder."""
        if not wanted:
            yield
            return
        self._spared.add(instance.uuid)
        try:
            yield
        finally:
            self._spared.discard(instance.uuid)

    def _is_being_evacuated(self, context: Any, instance: Any) -> bool:
        if self._has_started or instance.host != CONF.host or is_deleted(instance):
            return False
        filters = {
            "instance_uuid": instance.uuid,
            "source_compute": CONF.host,
            "migration_type": "evacuation",
            "status": ["accepted", "pre-migrating"],
        }
        return bool(objects.MigrationList.get_by_filters(context.elevated(), filters))

    @contextlib.contextmanager
    def _filling(self, instance: Any) -> Iterator[None]:
        """Remove a new folder that no guest got to use. Nova removes only its own."""
        home = self._folder(instance.uuid)
        new = not home.path.exists()
        try:
            if new:
                home.write_note(folder.ARRIVING, folder.BUILD)
            yield
        except Exception:
            if new and not self.instance_exists(instance):
                shutil.rmtree(home.path, ignore_errors=True)
            raise
        home.drop_note(folder.ARRIVING)

    @contextlib.contextmanager
    def _claim_restored(self, instance: Any) -> Iterator[None]:
        """If a rebuild fails in the block, do not leave its claim to the next sweep."""
        try:
            yield
        except Exception:
            if instance.task_state in task_states.rebuild_states:
                node = self._host.get_node_uuid()
                self._background.retry(
                    f"restore the claim of server {instance.uuid}",
                    lambda: self._saved_claims.settle(instance.uuid, node),
                )
            raise

    def _with_drives(
        self, context: Any, instance: Any, allocations: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        """Claim drives for disks that are about to be made, and need them."""
        layout = claims.layout(context, instance, instance.flavor)
        home = self._folder(instance.uuid)
        if self._drive_ids().keys() & allocations.keys():
            return allocations
        if layout.needs_drives and instance.vm_state == vm_states.BUILDING:
            raise DriveError(
                f"the flavor has diskanti:policy={layout.policy}, but no drive "
                "was claimed; run nova-diskanti-status upgrade check, and do not "
                "force a host past the filters of nova-scheduler"
            )
        giving_up = CONF.diskanti.move_disks_on_start == OFF_DRIVES
        if giving_up or not (layout.needs_drives or home.linked()):
            return allocations
        try:
            return conversion.claim(
                instance.uuid, self._host.get_node_uuid(), layout, ()
            )
        except DiskantiError as error:
            # A server from before the driver is no worse off after a rebuild.
            if layout.needs_drives and not home.plain():
                raise
            LOG.warning("Cannot claim drives: %s", error, instance=instance)
            return allocations

    def _drive_ids(self) -> dict[str, str]:
        """Return the id of each drive, by provider."""
        node = self._host.get_node_uuid()
        return {
            inventory.provider_uuid(node, d.id): d.id for d in self._drives.survey()
        }

    def _claimed_drives(
        self,
        context: Any,
        instance: Any,
        allocations: Mapping[str, Any],
        present: Collection[str] = (),
    ) -> dict[str, str]:
        """Return each disk's drive on this host, or raise if one is unusable."""
        layout = claims.layout(context, instance, instance.flavor)
        drives = claims.assign(layout, allocations, self._drive_ids(), present)
        for drive_id in set(drives.values()):
            self._drives.require(drive_id)
        if layout.bundles and not drives:
            LOG.warning(
                "No drive is claimed, so the disks go in the instance folder.",
                instance=instance,
            )
        return drives


def is_deleted(instance: Any) -> bool:
    """Say whether an instance is deleted, or is being deleted."""
    return bool(instance.deleted or instance.task_state == task_states.DELETING)

"""The part of the driver that moves a disk to another drive of its host."""

from collections.abc import Callable
from typing import Any

from oslo_log import log as logging
from oslo_utils import uuidutils

from nova_diskanti.cloud import drive_moves
from nova_diskanti.compute import domain_xml
from nova_diskanti.compute.endpoints import for_administrators
from nova_diskanti.compute.errors import HostError
from nova_diskanti.compute.guests import is_deleted
from nova_diskanti.compute.live import LiveDriver
from nova_diskanti.compute.mover import Mover
from nova_diskanti.compute.tasks import Tasks

LOG = logging.getLogger(__name__)


class Endpoint:
    """Answers ``cloud.drive_moves``."""

    target = drive_moves.TARGET

    def __init__(self, mover: Mover, has_started: Callable[[], bool]) -> None:
        self._mover = mover
        self._has_started = has_started

    @for_administrators
    def start(
        self, context: Any, server: str, move_id: str, drives: dict[str, str]
    ) -> dict[str, Any]:
        _require_uuids(server, move_id, *drives, *drives.values())
        if not drives:
            raise HostError("The request names no drive.")
        # Nova may yet start the guest, or clear its task state.
        if not self._has_started() and not self._is_known(server, move_id):
            raise HostError("nova-compute is starting. Try again in a minute.")
        return self._mover.start(context, server, move_id, drives).to_json()

    @for_administrators
    def status(self, context: Any, server: str) -> dict[str, Any] | None:
        _require_uuids(server)
        status = self._mover.status(server)
        return status.to_json() if status else None

    @for_administrators
    def abort(self, context: Any, server: str, move_id: str) -> None:
        _require_uuids(server, move_id)
        self._mover.abort(server, move_id)

    def _is_known(self, server: str, move_id: str) -> bool:
        last = self._mover.status(server)
        return last is not None and last.id == move_id


class DriveMoveDriver(LiveDriver):
    """The task state keeps Nova's operations off a server whose disks are moving.

    That leaves a delete, and whatever follows a reset of the state: these end the move.
    """

    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        #: Not the mover's, so that neither takes the other's task state for its own.
        self._tasks = Tasks()
        self._mover = Mover(
            self._host, self._instances, self._drives, self._trash, self._require_space
        )

    def init_host(self, host: str) -> None:
        super().init_host(host)
        self._mover.settle_all()

    def cleanup_host(self, host: str) -> None:
        self._mover.stop()
        super().cleanup_host(host)

    def get_available_resource(self, nodename: str) -> dict[str, Any]:
        self._mover.end_all()
        return super().get_available_resource(nodename)

    def snapshot(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        self._mover.interrupt(instance.uuid)
        super().snapshot(context, instance, *args, **kwargs)

    def _destroy(self, instance: Any) -> None:
        """Nova calls this in every stop, start, delete, rebuild and cold migration."""
        try:
            self._mover.interrupt(instance.uuid)
        except Exception:
            if not is_deleted(instance):
                raise
            LOG.exception(
                "Cannot end the move of the deleted server's disks. The audit lists "
                "any file that is left.",
                instance=instance,
            )
        super()._destroy(instance)

    def _endpoints(self) -> list[Any]:
        return [*super()._endpoints(), Endpoint(self._mover, lambda: self._has_started)]

    def _get_instance_disk_info_from_config(
        self, guest_config: Any, block_device_info: Any
    ) -> list[dict[str, Any]]:
        infos = super()._get_instance_disk_info_from_config(
            guest_config, block_device_info
        )
        return [info | {"path": domain_xml.link_to(info["path"])} for info in infos]

    def _get_existing_domain_xml(self, *args: Any, **kwargs: Any) -> str:
        """Nova defines the guest from this in a resume and an unrescue."""
        return domain_xml.with_links(super()._get_existing_domain_xml(*args, **kwargs))

    def _swap_volume(self, guest: Any, *args: Any, **kwargs: Any) -> None:
        """Nova defines the guest from its live XML."""
        super()._swap_volume(domain_xml.LinkedGuest(guest._domain), *args, **kwargs)

    def _live_migration_operation(
        self,
        context: Any,
        instance: Any,
        dest: str,
        block_migration: bool,
        migrate_data: Any,
        guest: Any,
        device_names: list[str],
    ) -> None:
        linked = domain_xml.LinkedGuest(guest._domain)
        super()._live_migration_operation(
            context, instance, dest, block_migration, migrate_data, linked, device_names
        )


def _require_uuids(*texts: Any) -> None:
    for text in texts:
        if not uuidutils.is_uuid_like(text) or len(text) != 36:
            raise HostError(f"{text!r} is not a UUID.")

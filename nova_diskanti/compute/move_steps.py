"""The steps of a move between drives that change files, links and the guest.

One rule makes a kill safe at any point: a disk's link always names a whole, current
copy, and no guest runs on a file that has no link. A running guest is paused from
before its pivot until its links are switched, so both copies are current in between.
"""

import math
import threading
import time
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import nova.conf
from nova import exception
from nova.compute import power_state
from oslo_concurrency import lockutils
from oslo_log import log as logging

from nova_diskanti.compute import block_copy, domain_xml, drive_io
from nova_diskanti.compute.block_copy import BlockCopy
from nova_diskanti.compute.drives import Drives
from nova_diskanti.compute.errors import DriveError, HostError
from nova_diskanti.compute.file_copy import FileCopy
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.move_record import Record, drives_of
from nova_diskanti.compute.trash import Trash

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_POLL_SECONDS = 0.01, 0.5
#: How often Nova's database is asked whether the server is still ours.
_CONFIRM_SECONDS = 5


class Steps:
    """The steps for one server. ``host`` is Nova's connection to libvirt."""

    def __init__(
        self, host: Any, drives: Drives, trash: Trash, inst_dir: Folder
    ) -> None:
        self._host = host
        self._drives = drives
        self._trash = trash
        self._home = inst_dir
        self._aborted = threading.Event()
        self._why = ""
        #: The copy that is running, or that ran last.
        self.copy: BlockCopy | FileCopy | None = None

    def abort(self, why: str) -> None:
        """Have move() raise, unless it has begun to switch."""
        self._why = self._why or why
        self._aborted.set()

    def locked(self) -> Any:
        """Every change to the record of a running move is made under this lock."""
        return lockutils.lock(f"diskanti-move-{self._home.uuid}")

    def move(self, places: Mapping[str, str], confirm: Callable[[], None]) -> None:
        """Copy and switch each disk that is not on its drive. Then call settle().

        ``confirm`` must raise once another operation has the server.
        """
        with self.locked():
            self._check_aborted()
            if (record := Record.load(self._home)) is None:
                return
            links, moving = self._home.links(), _in_order(drives_of(self._home), places)
            files = {disk: self._home.new_file(disk, places[disk]) for disk in moving}
            record.copies = {d: (str(links[d]), str(f)) for d, f in files.items()}
            record.save(self._home)
            if (guest := self._guest()) and guest.is_active():
                self._move_live(guest, record, files, confirm)
            elif guest and guest._domain.hasManagedSaveImage(0):
                raise HostError("The guest is suspended. Resume it, then try again.")
            else:
                self._move_stopped(record, files, confirm)
            self._settle(record)

    def settle(self) -> None:
        """Stop copying, and leave each disk one file. Needs no service but libvirt."""
        with self.locked():
            if (record := Record.load(self._home)) and record.copies:
                self._settle(record)

    def _move_live(
        self,
        guest: Any,
        record: Record,
        files: Mapping[str, Path],
        confirm: Callable[[], None],
    ) -> None:
        gb = sum(b.gb for b in record.bundles if files.keys() & set(b.disks))
        limit = CONF.libvirt.live_migration_completion_timeout * max(gb, 2)
        self.copy = copy = BlockCopy(guest, files)
        copy.start()
        self._wait(copy, files, confirm, limit or math.inf)
        record.pivoting = True
        record.paused = guest.get_power_state(self._host) == power_state.RUNNING
        record.save(self._home)
        if record.paused:
            guest.pause()
        copy.pivot()

    def _move_stopped(
        self, record: Record, files: Mapping[str, Path], confirm: Callable[[], None]
    ) -> None:
        self.copy = copy = FileCopy(self._home, files)
        try:
            self._wait(copy, files, confirm, math.inf)
        finally:
            copy.kill()
        if (guest := self._guest()) and guest.is_active():
            raise HostError("The guest was started outside Nova during the copy.")
        copy.require_unchanged()
        try:
            for disk, file in files.items():
                self._home.link(disk, file)
            self._require(files)
        except (OSError, DriveError):
            for disk, (old, _) in record.copies.items():
                self._home.link(disk, Path(old))
            raise

    def _wait(
        self,
        copy: BlockCopy | FileCopy,
        files: Mapping[str, Path],
        confirm: Callable[[], None],
        limit: float,
    ) -> None:
        """Return when the copy is ready, its drives work and the server is ours."""
        shortest, longest = _POLL_SECONDS
        start = confirmed = time.monotonic()
        while True:
            if copy.poll():
                self._require(files)
                confirm()
                self._check_aborted()
                # The checks took time, in which a job may have failed or fallen behind.
                if copy.poll():
                    return
            elif time.monotonic() - confirmed > _CONFIRM_SECONDS:
                confirm()
                confirmed = time.monotonic()
            if (waited := time.monotonic() - start) > limit:
                raise HostError(
                    f"The copy did not end in {limit:g} s; the guest may write faster "
                    "than it is copied. Stop the server, or raise [libvirt] "
                    "live_migration_completion_timeout, then try again."
                )
            self._aborted.wait(min(max(shortest, waited / 10), longest))
            self._check_aborted()

    def _settle(self, record: Record) -> None:
        copies = {d: (Path(old), Path(new)) for d, (old, new) in record.copies.items()}
        if guest := self._guest():
            self._follow_guest(guest, record, copies)
        links = self._home.links()
        for disk, (old, new) in copies.items():
            if links.get(disk) == old:
                self._trash.mark(new)
            elif links.get(disk) == new and self._is_sound(disk, new):
                self._trash.mark(old)
                LOG.info(
                    "Moved %s to drive %s.",
                    disk,
                    drive_io.name(new.parent),
                    instance_uuid=self._home.uuid,
                )
            else:
                record.damage = (
                    f"{disk} went to drive {drive_io.name(new.parent)}, which then "
                    f"failed. Its contents up to then are kept in {old}."
                )
                LOG.error("%s", record.damage, instance_uuid=self._home.uuid)
        self._trash.empty(self._home.uuid)
        record.copies, record.pivoting, record.paused = {}, False, False
        record.save(self._home)

    def _follow_guest(
        self, guest: Any, record: Record, copies: Mapping[str, tuple[Path, Path]]
    ) -> None:
        """Link each new file that the guest has pivoted to, and let the guest run."""
        block_copy.cancel(guest, [new for _, new in copies.values()])
        in_use = {disk.file for disk in block_copy.attached(guest).values()}
        links, is_active = self._home.links(), guest.is_active()
        for disk, (old, new) in copies.items():
            if links.get(disk) != old:
                continue
            if new in in_use and (is_active or self._is_sound(disk, new)):
                self._home.link(disk, new)
            elif record.pivoting and is_active and block_copy.is_open_for_writing(new):
                # libvirtd was killed in the pivot, and has no record of it.
                guest.poweroff()
                is_active = False
                record.damage = (
                    f"libvirt lost track of {disk} in the pivot, so the guest was "
                    "powered off. Its disks are whole; hard reboot the server."
                )
                LOG.error("%s", record.damage, instance_uuid=self._home.uuid)
        if record.paused and guest.get_power_state(self._host) == power_state.PAUSED:
            guest.resume()
        domain_xml.redefine(self._host, guest)

    def _require(self, files: Mapping[str, Path]) -> None:
        for drive in {file.parent.name for file in files.values()}:
            self._drives.require(drive)
        for disk, file in files.items():
            if not drive_io.exists(file):
                drive = drive_io.name(file.parent)
                raise DriveError(f"The copy of {disk} is gone from drive {drive}.")

    def _is_sound(self, disk: str, file: Path) -> bool:
        try:
            self._require({disk: file})
        except (OSError, DriveError):
            return False
        return True

    def _check_aborted(self) -> None:
        if self._aborted.is_set():
            raise HostError(self._why)

    def _guest(self) -> Any:
        # Not the instance's record, so that this needs no conductor.
        named = types.SimpleNamespace(uuid=self._home.uuid, name=self._home.uuid)
        try:
            return self._host.get_guest(named)
        except exception.InstanceNotFound:
            return None


def _in_order(now: Mapping[str, str], places: Mapping[str, str]) -> list[str]:
    """Return the disks that move, each after those that leave its new drive.

    The disks are then on different drives even if only the first are switched.
    """
    left, order = sorted(disk for disk in places if places[disk] != now[disk]), []
    while left:
        taken = {now[disk] for disk in left}
        order += [disk for disk in left if places[disk] not in taken] or left
        left = [disk for disk in left if disk not in order]
    return order

"""A server's last move between drives, as a note in its folder."""

import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from oslo_log import log as logging

from nova_diskanti.cloud.disks import Bundle
from nova_diskanti.cloud.drive_moves import State, Status
from nova_diskanti.compute import drive_io, folder
from nova_diskanti.compute.errors import as_drive_error
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.space import Need
from nova_diskanti.model.spread import Disk

LOG = logging.getLogger(__name__)

NOTE = "drive-move.json"


@dataclass
class Record:
    """What is wanted, and which files to look at. The links say what is done."""

    id: str
    #: The ID of each new drive, by that of the old one.
    drives: dict[str, str]
    #: All the server's bundles, and the drive that each disk began on.
    bundles: list[Bundle]
    sources: dict[str, str]
    #: The old and the new file of each disk that is being copied.
    copies: dict[str, tuple[str, str]] = field(default_factory=dict)
    #: Whether a pivot may have begun, and whether we paused the guest for it.
    pivoting: bool = False
    paused: bool = False
    state: State = State.RUNNING
    reason: str = ""
    #: What the move left that the operator must see to, even if the disks arrived.
    damage: str = ""

    @classmethod
    def load(cls, inst_dir: Folder) -> Self | None:
        if (text := inst_dir.read_note(NOTE)) is None:
            return None
        try:
            record = cls(**(fields := json.loads(text)))
            record.state = State(fields["state"])
            record.bundles = [
                Bundle(**one | {"disks": tuple(one["disks"])})
                for one in fields["bundles"]
            ]
        except (KeyError, TypeError, ValueError) as error:
            # The links are valid without it, so the guest must still stop and start.
            LOG.error(
                "Ignoring %s, which is malformed. Delete it, and run nova-diskanti "
                "audit. Cause: %s",
                inst_dir.path / NOTE,
                error,
            )
            return None
        return record

    def save(self, inst_dir: Folder) -> None:
        """Unlike write_note(), never make again a folder that Nova has deleted."""
        with as_drive_error(
            "Cannot write to the instance folder. Check that instances_path is "
            "writable and has free space, then try again."
        ):
            folder.write(inst_dir.path / NOTE, json.dumps(dataclasses.asdict(self)))

    @property
    def targets(self) -> dict[str, str]:
        """The drive that each disk is to end on."""
        return {d: self.drives.get(drive, drive) for d, drive in self.sources.items()}

    def needs(self, *places: dict[str, str]) -> list[tuple[str, Disk]]:
        """Return each bundle's need of each drive that any of ``places`` gives it."""
        return [
            (drive, Disk(bundle.gb, bundle.drive_class, bundle.dedicated))
            for bundle in self.bundles
            for drive in {at[d] for at in places for d in bundle.disks if d in at}
        ]

    def space_for(self, inst_dir: Folder, places: Mapping[str, str]) -> dict[str, Need]:
        """Return what each drive needs for the disks that are not on it yet."""
        now, found = drives_of(inst_dir), {}
        for bundle in self.bundles:
            if coming := [disk for disk in bundle.disks if now[disk] != places[disk]]:
                links = [inst_dir.path / disk for disk in coming]
                blocks = sum(drive_io.call(f, os.stat, f).st_blocks for f in links)
                found[places[coming[0]]] = Need(bundle.gb, blocks * 512)
        return found

    def status(self, copied_bytes: int = 0, total_bytes: int = 0) -> Status:
        reason = self.reason if self.state is State.FAILED else ""
        return Status(
            self.id, self.state, self.drives, copied_bytes, total_bytes, reason
        )


def drives_of(inst_dir: Folder) -> dict[str, str]:
    """Return the drive that each linked disk is on now."""
    links = inst_dir.links()
    return {d: f.parent.name for d, f in links.items() if folder.belongs_on_drive(d)}

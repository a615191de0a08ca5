"""A server's last move between drives, as a note in its folder."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Self

from nova_diskanti.cloud.disks import Bundle
from nova_diskanti.cloud.drive_moves import State, Status
from nova_diskanti.compute import folder
from nova_diskanti.compute.errors import as_drive_error
from nova_diskanti.compute.folder import Folder
from nova_diskanti.model.spread import Disk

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
        record = cls(**(fields := json.loads(text)))
        record.state = State(fields["state"])
        record.bundles = [
            Bundle(**one | {"disks": tuple(one["disks"])}) for one in fields["bundles"]
        ]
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

    def status(self, copied_bytes: int = 0, total_bytes: int = 0) -> Status:
        reason = self.reason if self.state is State.FAILED else ""
        return Status(
            self.id, self.state, self.drives, copied_bytes, total_bytes, reason
        )


def drives_of(inst_dir: Folder) -> dict[str, str]:
    """Return the drive that each linked disk is on now."""
    links = inst_dir.links()
    return {d: f.parent.name for d, f in links.items() if folder.belongs_on_drive(d)}

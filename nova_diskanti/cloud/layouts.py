"""Where a host's disk files are, as its driver reports them to the audit over RPC.

Within one major ``VERSION``, a reply may gain keys but never lose or change one.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

TOPIC = "diskanti-layout"
VERSION = "1.0"
#: Adds the call by which the two hosts of a move check each other's copy.
FILES_VERSION = "1.1"


@dataclass(frozen=True)
class Disk:
    #: The drive's id, or None for a file that is on none of the drives.
    drive: str | None
    present: bool = True


@dataclass(frozen=True)
class File:
    """A disk's file. One on a drive has a name that is never used again."""

    name: str
    present: bool


@dataclass(frozen=True)
class Leftover:
    """A file or folder, and the server whose UUID is in its name."""

    path: str
    server: str | None


@dataclass(frozen=True)
class DriveDetails:
    """A drive as its host finds it. Of one that is gone, what it last found."""

    mount: str
    device: str | None = None
    serial: str | None = None
    drive_class: str | None = None
    #: Those of its file system, or 0 if they cannot be read.
    size_bytes: int = 0
    free_bytes: int = 0
    #: What is taken by anything but the disks that have an allocation.
    foreign_bytes: int = 0
    #: The value of a ``drives.Reason``, and a clause that gives the cause.
    reason: str | None = None
    problem: str | None = None


@dataclass(frozen=True)
class HostLayout:
    #: The folder of each server that has disks here, and its disks by name.
    folders: dict[str, str]
    disks: dict[str, dict[str, Disk]]
    #: Files on drives that no link names, and folders that Nova has renamed.
    leftovers: list[Leftover]
    #: The ids of the drives that could be listed.
    drives: list[str]
    #: Every drive that the host has had, by id. An older driver gives none.
    details: dict[str, DriveDetails] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, reply: dict[str, Any]) -> Self:
        disks = {
            server: {name: Disk(d["drive"], d["present"]) for name, d in own.items()}
            for server, own in reply["disks"].items()
        }
        leftovers = [Leftover(one["path"], one["server"]) for one in reply["leftovers"]]
        known = {one.name for one in dataclasses.fields(DriveDetails)}
        details = {
            drive: DriveDetails(**{key: one[key] for key in known & one.keys()})
            for drive, one in reply.get("details", {}).items()
        }
        return cls(reply["folders"], disks, leftovers, reply["drives"], details)

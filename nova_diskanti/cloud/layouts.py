"""Where a host's disk files are, as its driver reports them to the audit over RPC.

Within one major ``VERSION``, a reply may gain keys but never lose or change one.
"""

import dataclasses
from dataclasses import dataclass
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
class HostLayout:
    #: The folder of each server that has disks here, and its disks by name.
    folders: dict[str, str]
    disks: dict[str, dict[str, Disk]]
    #: Files on drives that no link names, and folders that Nova has renamed.
    leftovers: list[Leftover]
    #: The ids of the drives that could be listed.
    drives: list[str]

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, reply: dict[str, Any]) -> Self:
        disks = {
            server: {name: Disk(d["drive"], d["present"]) for name, d in own.items()}
            for server, own in reply["disks"].items()
        }
        leftovers = [Leftover(one["path"], one["server"]) for one in reply["leftovers"]]
        return cls(reply["folders"], disks, leftovers, reply["drives"])

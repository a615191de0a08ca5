"""Replacing the disks of a dead drive: what a controller and a host tell each other.

Both judge by the rules here: the controller to plan, and the host again as it acts.
Within one major version, a message may gain keys but never lose or change one.
"""

import enum
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from nova.compute import power_state, vm_states

from nova_diskanti.cloud import host_calls
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.disks import Layout
from nova_diskanti.model.spread import Disk

TARGET = host_calls.target("recovery")

#: States in which a server has its disks on its host, and no guest that could resume.
AT_REST = (vm_states.STOPPED, vm_states.SHELVED, vm_states.SOFT_DELETED)


class Condition(enum.StrEnum):
    """What a host finds when it reads a disk's file."""

    READABLE = "readable"
    #: It can be read, but its drive cannot be written to.
    READ_ONLY = "read-only"
    UNMOUNTED = "unmounted"
    HANGING = "hanging"
    IO_ERROR = "io-error"
    #: Its drive works, and has no such file.
    DELETED = "deleted"
    #: It is a replacement that waits in the instance folder for a drive.
    STAGED = "staged"


@dataclass(frozen=True)
class DiskState:
    file: str
    #: The drive's ID, or None for a file in the instance folder.
    drive: str | None
    condition: Condition

    @classmethod
    def from_json(cls, one: Json) -> Self:
        return cls(one["file"], one["drive"], Condition(one["condition"]))

    def is_lost(self, assumed_lost: Collection[str]) -> bool:
        """Say whether it may be replaced, given the drives that were declared lost."""
        gone = self.condition in (Condition.IO_ERROR, Condition.DELETED)
        return gone or self.drive in assumed_lost

    @property
    def is_usable(self) -> bool:
        return self.condition in (Condition.READABLE, Condition.STAGED)


@dataclass(frozen=True)
class Journal:
    """What a second run needs to finish a recovery. The server's first host has it."""

    #: Whether to start the server at the end; None once someone else has started it.
    start: bool | None = None
    #: The disks whose replacements are made in the instance folder.
    staged: list[str] = field(default_factory=list)
    #: Whether the allocation or the image may differ from what the links say.
    switching: bool = False
    #: The image to record for the server, once its root is no longer ``old_root``.
    image: str | None = None
    old_root: str | None = None

    @classmethod
    def from_json(cls, one: Json) -> Self:
        return cls(
            one["start"], one["staged"], one["switching"], one["image"], one["old_root"]
        )


@dataclass(frozen=True)
class HostState:
    #: By server, then by name.
    disks: dict[str, dict[str, DiskState]]
    #: By server.
    journals: dict[str, Journal]
    #: The IDs of the drives that work, and of those among them that are full.
    working_drives: list[str]
    full_drives: list[str]

    @classmethod
    def from_json(cls, reply: Json) -> Self:
        disks = {
            server: {name: DiskState.from_json(one) for name, one in own.items()}
            for server, own in reply["disks"].items()
        }
        journals = {k: Journal.from_json(one) for k, one in reply["journals"].items()}
        return cls(disks, journals, reply["working_drives"], reply["full_drives"])


@dataclass(frozen=True)
class Request:
    server: str
    #: The disks to replace, as the operator was shown them.
    disks: Mapping[str, DiskState]
    #: The ID of each one's new drive. With none, they go in the instance folder.
    drives: Mapping[str, str]
    #: The IDs of the drives that the operator has declared lost.
    assumed_lost: Collection[str] = ()
    #: The image for a lost root, in place of the server's own.
    image: str | None = None

    @classmethod
    def from_json(cls, one: Json) -> Self:
        disks = {name: DiskState.from_json(d) for name, d in one["disks"].items()}
        return cls(
            one["server"], disks, one["drives"], one["assumed_lost"], one["image"]
        )


def by_bundle(layout: Layout, names: Collection[str]) -> list[tuple[Disk, list[str]]]:
    """Return what each bundle needs of its drive, and which of these disks it has.

    A disk that the flavor does not describe counts as part of the first.
    """
    index = {name: k for k, one in enumerate(layout.bundles) for name in one.disks}
    return [
        (need, [name for name in names if index.get(name, 0) == k])
        for k, need in enumerate(layout.needs)
    ]


def blocker(instance: Any) -> str | None:
    """Say why a Nova instance cannot be recovered in its present state."""
    if instance.task_state:
        return f"it is busy ({instance.task_state}); try again when that has ended"
    if instance.locked:
        return "it is locked; unlock it first"
    if instance.vm_state == vm_states.RESIZED:
        return (
            "it has a resize or migration that is not confirmed; revert that to get "
            "the earlier disks back, or confirm it first"
        )
    if not instance.launched_at:
        return "its build never finished; delete it"
    return None


def starts_again(instance: Any, journal: Journal | None) -> bool:
    """Say whether a server is to run when it is recovered."""
    if journal and journal.start is not None:
        return journal.start
    if instance.vm_state == vm_states.ERROR:
        return bool(instance.power_state == power_state.RUNNING)
    return bool(instance.vm_state == vm_states.ACTIVE)

"""A drive as people are told of it: what it is called, and why it is closed."""

import shlex
from dataclasses import dataclass

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.layouts import DriveDetails
from nova_diskanti.collector.records import Drive, Tree

_RECOVER = "If it is lost, `nova-diskanti recover {host}` shows who is hit."
#: For each state or reason: what is so of the drive, and what to do about it.
_WORDS = {
    "draining": (
        "an operator has marked it as draining",
        f"To reopen it, remove {drives.DRAINING_TRAIT} from its provider.",
    ),
    "reserved": ("all of it is reserved", "To reopen it, lower its `reserved`."),
    "unavailable": (
        "it is missing or read-only",
        f"The log of nova-compute says which. {_RECOVER}",
    ),
    Reason.FULL: (
        "it is full",
        "Remove other files from it, or move disks off it with `nova-diskanti drain "
        "{host} --drive DRIVE`. It reopens by itself.",
    ),
    Reason.FAILED: (
        "it is read-only, or writes to it fail",
        f"Read the host's kernel log, and repair its file system. {_RECOVER}",
    ),
    Reason.HANGING: (
        "it is not answering",
        f"Read the host's kernel log. It reopens when it answers. {_RECOVER}",
    ),
    Reason.UNMOUNTED: ("it is not mounted", f"Mount it again. {_RECOVER}"),
    Reason.REMOVED: (
        "it is no longer among its host's drives",
        f"Its provider goes once nothing is allocated on it. {_RECOVER}",
    ),
    Reason.OFF_DRIVES: (
        "its host is moving disks off its drives",
        "To reopen it, change [diskanti] move_disks_on_start.",
    ),
}


@dataclass(frozen=True)
class DriveState:
    """An older driver reports no mount point, device, class or reason."""

    id: str
    provider: str
    mount: str | None
    device: str | None
    #: Only the host gives this.
    serial: str | None
    drive_class: str | None
    #: ``open``, ``unavailable``, ``draining`` or ``reserved``.
    state: str
    #: Why it is unavailable: a Reason, or a word of a later driver.
    reason: str | None

    @property
    def name(self) -> str:
        """Its mount point, with its device and serial, or else its ID."""
        more = [self.device, self.serial and f"serial {self.serial}"]
        if self.reason == Reason.REMOVED and self.mount:
            more.append(f"ID {self.id}")  # Another drive may be mounted there.
        name = self.mount or self.id
        return f"{name} ({', '.join(filter(None, more))})" if any(more) else name

    @property
    def is_faulty(self) -> bool:
        """Whether it is closed by a fault, and not by an operator's choice."""
        chosen = Reason.REMOVED, Reason.OFF_DRIVES
        return self.state == "unavailable" and self.reason not in chosen

    @property
    def is_unreadable(self) -> bool:
        """Whether its host cannot use the disks that are on it."""
        sound = Reason.FULL, Reason.OFF_DRIVES
        return self.state == "unavailable" and self.reason not in sound

    @property
    def why_closed(self) -> str:
        return self._words[0]

    def advice(self, host: str) -> str:
        return self._words[1].format(host=shlex.quote(host))

    @property
    def _words(self) -> tuple[str, str]:
        return _WORDS.get(self.reason or "") or _WORDS[self.state]


def state(tree: Tree, drive: Drive, details: DriveDetails | None = None) -> DriveState:
    """Go by the host's ``details``, if given: Placement can be a minute behind."""
    traits = tree.traits[drive.uuid]
    reason = details.reason if details else drives.reason(traits)
    word = "open" if tree.size_gb[drive.uuid] else "reserved"
    if reason or (drives.UNAVAILABLE_TRAIT in traits and not details):
        word = "unavailable"
    elif drives.DRAINING_TRAIT in traits:
        word = "draining"
    return DriveState(
        drive.id,
        drive.uuid,
        details.mount if details else drives.mount_point(traits),
        details.device if details else drives.device(traits),
        details.serial if details else None,
        details.drive_class if details else drives.drive_class(traits),
        word,
        reason,
    )

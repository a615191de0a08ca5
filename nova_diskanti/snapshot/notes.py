"""What a snapshot says of itself: one note for all the names that share a cause."""

import enum
from collections import defaultdict
from collections.abc import Iterator

from nova_diskanti.files.text import printable, some


class Note(enum.Enum):
    ASSUMED = (
        "Assumed drives of {x} GB on {names}. Their servers' disks were put on the "
        "emptiest drives, largest first."
    )
    OVERFULL = "The disks do not fit the assumed drives of {names}, which are overfull."
    REPORTED = "--drives does not apply to hosts that report their own: {names}."
    ONE_DRIVE = (
        "Assumed one drive as large as DISK_GB on hosts that report none: {names}. "
        "Give the real sizes with --drives."
    )
    SPREAD = (
        "Assumed diskanti:policy=spread and diskanti:ephemeral_disks={x} for flavors "
        "that match {names} and have no policy."
    )
    SHARED = (
        "The free space of shared provider {x} is counted once for each of {names}, "
        "so less may fit in all."
    )
    OFF_DRIVES = (
        "Some disks are on no drive in Placement, and are listed on further drives "
        "of size 0, on {names}."
    )
    OTHER_ALLOCATIONS = (
        "Allocations of builds, migrations or deleted servers use capacity on {names}, "
        "so these hosts cannot be emptied."
    )
    NO_DEDICATION = (
        "The compute driver of {names} is too old for dedicated disks, so their drives "
        "are all listed as used_drives."
    )
    ACROSS = (
        "Flavors {names} keep their server group apart across {x}s. The file says so "
        "only of groups that have such a member; give others `across: {x}` to request "
        "these flavors in them."
    )
    SPLIT_RACK = (
        "Rack {x} is in zones {names}, which a file cannot say. It is written as one "
        "rack in each, so a plan may put more of a group there than the cloud would."
    )
    UNKNOWN = "Placement does not know these hosts, so they take nothing: {names}."
    NO_NODE = "Left out hosts that have no node in Nova, as before discovery: {names}."
    NO_HOST = "Left out servers that are on no host that Nova lists: {names}."
    FALLBACK = (
        "Only hosts with PCPU are counted for {names}. Nova can fall back to the VCPU "
        "of the others, so more may fit."
    )
    UNCOUNTED = (
        "Devices, NUMA nodes and huge pages are not counted, so fewer may fit of "
        "{names}."
    )


class Notes:
    def __init__(self) -> None:
        self._names: dict[tuple[Note, object], list[str]] = defaultdict(list)

    def add(self, note: Note, *names: str, x: object = None) -> None:
        self._names[note, x] += names

    def __iter__(self) -> Iterator[str]:
        for note, x in sorted(self._names, key=lambda key: [*Note].index(key[0])):
            if names := self._names[note, x]:
                yield printable(note.value.format(x=x, names=some(names)))

"""What an audit finds, and how it is printed."""

import enum
import json
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from nova_diskanti.collector.drive_states import DriveState
from nova_diskanti.files.text import columns, counted, figure, printable, some


class Kind(enum.StrEnum):
    NOT_CHECKED = "not-checked"
    LEAKED_CLAIM = "leaked-claim"
    MISSING_CLAIM = "missing-claim"
    WRONG_CLAIM = "wrong-claim"
    STUCK_BUILD = "stuck-build"
    STUCK_MOVE = "stuck-move"
    OVER_CAPACITY = "over-capacity"
    SHARED_DRIVE = "shared-drive"
    SCATTERED_DISKS = "scattered-disks"
    WRONG_CLASS = "wrong-class"
    NOT_DEDICATED = "not-dedicated"
    GROUP_BREACH = "group-breach"
    UNAVAILABLE_DRIVE = "unavailable-drive"
    MISSING_DISK = "missing-disk"
    ORPHANED_FILE = "orphaned-file"
    IN_PROGRESS = "in-flight"
    OFF_DRIVES = "off-drives"
    FOREIGN_CLAIM = "foreign-claim"
    CLOSED_DRIVE = "closed-drive"


#: Kinds that are reported for information, and do not fail the audit.
NOTES = frozenset(
    {Kind.IN_PROGRESS, Kind.OFF_DRIVES, Kind.FOREIGN_CLAIM, Kind.CLOSED_DRIVE}
)

HEAL = "Run the audit with --heal."


@dataclass(frozen=True)
class Release:
    """Delete the consumer's allocations on these nodes; with none named, all."""

    nodes: frozenset[str] = frozenset()


@dataclass(frozen=True)
class SetDriveAllocations:
    """Replace the consumer's drive allocations on one node: (provider, GB) pairs."""

    node: str
    gb_by_drive: tuple[tuple[str, int], ...]
    dedicated: frozenset[str] = frozenset()


@dataclass(frozen=True)
class GiveBack:
    """Replace the server's allocations with those that its migration holds."""


Remedy = Release | SetDriveAllocations | GiveBack


@dataclass(frozen=True)
class Finding:
    kind: Kind
    detail: str
    advice: str
    host: str | None = None
    server: str | None = None
    #: The consumer in Placement: the server, a migration, or one unknown to Nova.
    consumer: str | None = None
    remedy: Remedy | None = None
    #: The ID of the drive, for a finding about one drive.
    drive: str | None = None
    #: The other consumers that must be read to check it again.
    related: frozenset[str] = frozenset()

    @property
    def is_fault(self) -> bool:
        return self.kind not in NOTES

    @property
    def subjects(self) -> set[str]:
        return {uuid for uuid in (self.server, self.consumer, *self.related) if uuid}


@dataclass(frozen=True)
class DriveRow:
    host: str
    drive: DriveState
    #: Placement's capacity, and what is allocated of it.
    size_gb: int
    used_gb: int
    #: What is really free, and taken by other files, if the host has said.
    free_gb: float | None
    other_gb: float | None


@dataclass(frozen=True)
class Report:
    findings: list[Finding]
    healed: list[Finding] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    nodes: int = 0
    servers: int = 0
    #: How many hosts' files were compared; None if none was asked.
    layouts: int | None = None
    drives: list[DriveRow] = field(default_factory=list)

    def json(self) -> str:
        checked = {"nodes": self.nodes, "servers": self.servers}
        document = {
            "findings": [*map(_entry, self.findings)],
            "healed": [*map(_entry, self.healed)],
            "notes": [*map(_entry, self.notes)],
            "checked": checked | {"layouts": self.layouts},
            "drives": [*map(_drive_entry, self.drives)],
        }
        return json.dumps(document, indent=2)

    def text(self) -> str:
        """Return the findings grouped by their advice, with a summary last."""
        groups = defaultdict(list)
        for one in self.notes:
            groups[f"Note, {one.kind}: {one.advice}"].append(one)
        blocks = [[title, *_notes(alike)] for title, alike in groups.items()]
        if self.healed:
            blocks.append(["Healed:", *map(_line, self.healed)])
        groups = defaultdict(list)
        for one in self.findings:
            groups[f"{one.kind}: {one.advice}"].append(one)
        blocks += [[title, *map(_line, alike)] for title, alike in groups.items()]
        blocks.append(self._verdict())
        return "\n\n".join("\n".join(map(printable, block)) for block in blocks)

    def drive_table(self) -> str:
        heading = ("HOST", "DRIVE", "DEVICE", "SERIAL", "CLASS", "SIZE GB", "USED GB")
        more = ("FREE GB", "OTHER GB", "STATE")
        return columns((*heading, *more), map(_drive_cells, self.drives))

    def _verdict(self) -> list[str]:
        files = "no host's files, as asked"
        if self.layouts is not None:
            files = f"the files of {counted(self.layouts, 'host')}"
        verdict = counted(len(self.findings), "finding") if self.findings else "Clean"
        if self.healed:
            verdict += f", after healing {len(self.healed):,}"
        return [
            f"Checked {counted(self.servers, 'server')} on "
            f"{counted(self.nodes, 'node')}, and {files}.",
            f"{verdict}.",
        ]


def _notes(alike: list[Finding]) -> list[str]:
    if alike[0].drive:
        return [*map(_line, alike)]
    return ["  " + some(one.server or one.consumer or "" for one in alike)]


def _line(finding: Finding) -> str:
    where = (finding.host, finding.server or finding.consumer, finding.detail)
    return "  " + ": ".join(part for part in where if part)


def _entry(finding: Finding) -> dict[str, Any]:
    return {
        "kind": finding.kind,
        "host": finding.host,
        "server": finding.server,
        "consumer": finding.consumer,
        "detail": finding.detail,
        "advice": finding.advice,
        "healable": finding.remedy is not None,
        "drive": finding.drive,
    }


def _drive_entry(row: DriveRow) -> dict[str, Any]:
    entry = {"host": row.host, **vars(row.drive), **vars(row)}
    entry["class"] = entry.pop("drive").drive_class
    del entry["drive_class"]
    return entry


def _drive_cells(row: DriveRow) -> list[str]:
    drive, amounts = row.drive, (row.size_gb, row.used_gb, row.free_gb, row.other_gb)
    return [
        row.host,
        drive.mount or drive.id,
        *(text or "-" for text in (drive.device, drive.serial, drive.drive_class)),
        *("-" if gb is None else figure(gb) for gb in amounts),
        f"{drive.state} ({drive.reason})" if drive.reason else drive.state,
    ]

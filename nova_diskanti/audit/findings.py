"""What an audit finds, and how it is printed."""

import enum
import json
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from nova_diskanti.files.text import counted, printable, some


class Kind(enum.StrEnum):
    NOT_CHECKED = "not-checked"
    LEAKED_CLAIM = "leaked-claim"
    MISSING_CLAIM = "missing-claim"
    WRONG_CLAIM = "wrong-claim"
    STUCK_BUILD = "stuck-build"
    OVER_CAPACITY = "over-capacity"
    SHARED_DRIVE = "shared-drive"
    SCATTERED_DISKS = "scattered-disks"
    MISSING_DISK = "missing-disk"
    ORPHANED_FILE = "orphaned-file"
    IN_PROGRESS = "in-flight"
    OFF_DRIVES = "off-drives"
    FOREIGN_CLAIM = "foreign-claim"


#: Kinds that are reported for information, and do not fail the audit.
NOTES = frozenset({Kind.IN_PROGRESS, Kind.OFF_DRIVES, Kind.FOREIGN_CLAIM})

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

    @property
    def is_fault(self) -> bool:
        return self.kind not in NOTES

    @property
    def subjects(self) -> set[str]:
        return {uuid for uuid in (self.server, self.consumer) if uuid}


@dataclass(frozen=True)
class Report:
    findings: list[Finding]
    healed: list[Finding] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    nodes: int = 0
    servers: int = 0
    #: How many hosts' files were compared; None if none was asked.
    layouts: int | None = None

    def json(self) -> str:
        checked = {"nodes": self.nodes, "servers": self.servers}
        document = {
            "findings": [*map(_entry, self.findings)],
            "healed": [*map(_entry, self.healed)],
            "notes": [*map(_entry, self.notes)],
            "checked": checked | {"layouts": self.layouts},
        }
        return json.dumps(document, indent=2)

    def text(self) -> str:
        """Return the findings grouped by their advice, with a summary last."""
        groups = defaultdict(list)
        for one in self.notes:
            groups[f"Note, {one.kind}: {one.advice}"].append(one)
        blocks = [
            [title, "  " + some(one.server or one.consumer or "" for one in alike)]
            for title, alike in groups.items()
        ]
        if self.healed:
            blocks.append(["Healed:", *map(_line, self.healed)])
        groups = defaultdict(list)
        for one in self.findings:
            groups[f"{one.kind}: {one.advice}"].append(one)
        blocks += [[title, *map(_line, alike)] for title, alike in groups.items()]
        blocks.append(self._verdict())
        return "\n\n".join("\n".join(map(printable, block)) for block in blocks)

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
    }

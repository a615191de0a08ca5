"""The drives of a server or a host, as JSON and as a table for people."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from nova_diskanti.files.plan import json_document
from nova_diskanti.files.text import columns, printable


@dataclass(frozen=True)
class Holding:
    """One consumer's allocation on a drive. ``disks`` has only the known names."""

    consumer: str
    server: str | None
    name: str | None
    gb: int
    disks: list[str]
    #: Whether a migration holds it, for a server that is leaving the drive.
    moving_off: bool
    #: Whether it is the whole drive, whatever the size of the disk.
    dedicated: bool


@dataclass(frozen=True)
class Drive:
    node: str
    id: str
    provider: str
    size_gb: int
    used_gb: int
    state: str
    claims: list[Holding]
    #: An older driver reports none of these.
    mount: str | None
    device: str | None
    drive_class: str | None
    reason: str | None


@dataclass(frozen=True)
class Report:
    """``about`` describes the server or the host, and its first key says which."""

    about: Mapping[str, str | None]
    drives: list[Drive]
    notes: list[str]


def report_json(report: Report) -> str:
    drives = list(map(dataclasses.asdict, report.drives))
    for drive in drives:
        drive["class"] = drive.pop("drive_class")
    return json_document(**report.about, drives=drives, notes=report.notes)


def report_table(report: Report) -> str:
    first, *rest = ((f"{key}:", value or "-") for key, value in report.about.items())
    parts = [columns(first, rest)]
    if report.drives:
        parts.append((_server if "server" in report.about else _host)(report.drives))
    if report.notes:
        parts.append("\n".join(map(printable, report.notes)))
    return "\n\n".join(parts)


def _server(drives: list[Drive]) -> str:
    rows = [
        (_disks(claim), f"{claim.gb:,}", drive.node, *_cells(drive))
        for drive in drives
        for claim in drive.claims
    ]
    rows.sort(key=lambda row: (row[2], row[0].replace(",", " ")))
    return columns(("DISKS", "GB", "NODE", *_HEADING), rows)


def _host(drives: list[Drive]) -> str:
    named = {one.server: one.name for drive in drives for one in drive.claims}
    uses = Counter(named.values())

    def who(claim: Holding) -> str:
        if claim.name is None:
            return claim.consumer
        return claim.name if uses[claim.name] == 1 else f"{claim.name} ({claim.server})"

    rows = []
    for drive in sorted(drives, key=lambda drive: drive.mount or ""):
        claims = [(who(one), f"{one.gb:,}", _disks(one)) for one in drive.claims]
        for line, claim in enumerate(claims or [("-",) * 3]):
            rows.append((*(("",) * len(_HEADING) if line else _cells(drive)), *claim))
    return columns((*_HEADING, "SERVER", "GB", "DISKS"), rows)


_HEADING = ("DRIVE", "DEVICE", "CLASS", "SIZE GB", "USED GB", "STATE")


def _cells(drive: Drive) -> tuple[str, ...]:
    return (
        drive.mount or drive.id,
        drive.device or "-",
        drive.drive_class or "-",
        f"{drive.size_gb:,}",
        f"{drive.used_gb:,}",
        f"{drive.state} ({drive.reason})" if drive.reason else drive.state,
    )


def _disks(claim: Holding) -> str:
    if claim.server is None:
        return "(allocation of no known server)"
    unnamed = "(moving off)" if claim.moving_off else "(unknown)"
    return (", ".join(claim.disks) or unnamed) + " (dedicated)" * claim.dedicated

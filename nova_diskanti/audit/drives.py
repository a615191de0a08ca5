"""Each drive as Placement and its host describe it, and those that are closed."""

from collections.abc import Iterator

from oslo_utils import units

from nova_diskanti.audit.findings import DriveRow, Finding, Kind
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.layouts import DriveDetails
from nova_diskanti.collector.drive_states import DriveState
from nova_diskanti.collector.records import Node
from nova_diskanti.files.text import figure


def check(view: View) -> Iterator[Finding]:
    """Yield at most one finding for each drive."""
    for node, drive, details in _each(view):
        layout, closed = view.layouts.get(node.host), drive.state != "open"
        detail, advice = "", "Mount the drive again, or drain and remove it."
        if closed:
            detail, advice = f": {drive.why_closed}", drive.advice(node.host)
        if details and details.problem and drive.reason != Reason.FULL:
            detail += f" (its host says: {details.problem})"
        if layout and drive.id not in layout.drives:
            kind, detail = Kind.NOT_CHECKED, f"cannot be listed{detail}"
        elif closed:
            kind = Kind.UNAVAILABLE_DRIVE if drive.is_faulty else Kind.CLOSED_DRIVE
            detail = f"is closed{detail}{_space(details)}"
        else:
            continue
        detail = f"drive {drive.name} {detail}"
        yield Finding(kind, detail, advice, node.host, drive=drive.id)


def rows(view: View) -> list[DriveRow]:
    found = []
    for node, drive, details in _each(view):
        free = other = None
        if details and details.size_bytes:
            free, other = _gb(details.free_bytes), _gb(details.foreign_bytes)
        size, used = (
            node.tree.size_gb[drive.provider],
            node.tree.used_gb[drive.provider],
        )
        found.append(DriveRow(node.host, drive, size, used, free, other))
    return sorted(found, key=lambda row: (row.host, row.drive.mount or row.drive.id))


def _space(details: DriveDetails | None) -> str:
    """Return a clause on a drive's real free space, if its host could read that."""
    if not details or not details.size_bytes:
        return ""
    free, size = (figure(_gb(n)) for n in (details.free_bytes, details.size_bytes))
    clause = f"; {free} of its {size} GB are really free"
    if other := _gb(details.foreign_bytes):
        clause += f", and other files take {figure(other)} GB"
    return clause


def _gb(count: int) -> float:
    return round(float(count / units.Gi), 1)


def _each(view: View) -> Iterator[tuple[Node, DriveState, DriveDetails | None]]:
    for node in view.nodes.values():
        for drive in view.drives(node).values():
            yield node, drive, view.details(node, drive.id)

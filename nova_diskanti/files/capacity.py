"""The room for each flavor, as JSON and as a table for people."""

from collections.abc import Sequence

from nova_diskanti.engine.capacity import flavors
from nova_diskanti.files.plan import document
from nova_diskanti.files.text import columns

_WORDS = {
    "vcpus": "vCPU",
    "ram_mb": "RAM",
    flavors.DISABLED: "disabled or down",
    flavors.DRIVE_COUNT: "number of drives",
    flavors.DRIVE_SPACE: "drive space",
    flavors.NOT_PERMITTED: "not permitted",
}


def capacity_json(rooms: Sequence[flavors.Room], notes: Sequence[str]) -> str:
    return document(flavors=[vars(room) for room in rooms], notes=list(notes))


def capacity_table(rooms: Sequence[flavors.Room]) -> str:
    if not rooms:
        return "There are no flavors."
    rows = []
    for room in rooms:
        fit = f"{room.fit:,}"
        if room.at_most > room.fit:
            fit += f" to {room.at_most:,}"
        limits = ", ".join(f"{_words(what)} {n:,}" for what, n in room.limits.items())
        first = _words(room.first or "no hosts")
        rows.append((room.flavor, fit, f"{room.hosts:,}", first, limits or "-"))
    heading = ("FLAVOR", "MORE FIT", "ON HOSTS", "RUNS OUT FIRST", "HOSTS BY LIMIT")
    return f"{columns(heading, rows)}\n\nEach count is for that flavor alone."


def _words(limit: str) -> str:
    return _WORDS.get(limit, limit)

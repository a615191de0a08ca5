"""The capacity for each flavor, as JSON and as a table for people."""

from collections.abc import Sequence

from nova_diskanti.engine.capacity import flavors
from nova_diskanti.files.plan import json_document
from nova_diskanti.files.text import columns

_WORDS = {
    "vcpus": "vCPU",
    "ram_mb": "RAM",
    flavors.DEDICATED: "dedicated drives",
    flavors.DISABLED: "disabled or down",
    flavors.DRIVE_COUNT: "number of drives",
    flavors.DRIVE_SPACE: "drive space",
    flavors.NOT_PERMITTED: "not permitted",
}


def capacity_json(
    capacities: Sequence[flavors.FlavorCapacity], notes: Sequence[str]
) -> str:
    return json_document(flavors=list(map(vars, capacities)), notes=list(notes))


def capacity_table(capacities: Sequence[flavors.FlavorCapacity]) -> str:
    if not capacities:
        return "There are no flavors."
    rows = []
    for capacity in capacities:
        fit = f"{capacity.fit:,}"
        if capacity.at_most > capacity.fit:
            fit += f" to {capacity.at_most:,}"
        limits = ", ".join(
            f"{_words(what)} {n:,}" for what, n in capacity.limits.items()
        )
        first = _words(capacity.first or "no hosts")
        rows.append((capacity.flavor, fit, f"{capacity.hosts:,}", first, limits or "-"))
    heading = ("FLAVOR", "MORE FIT", "ON HOSTS", "RUNS OUT FIRST", "HOSTS BY LIMIT")
    return f"{columns(heading, rows)}\n\nEach count is for that flavor alone."


def _words(limit: str) -> str:
    if limit.startswith(flavors.DRIVE_CLASS):
        return f"{limit.removeprefix(flavors.DRIVE_CLASS)} drives"
    return _WORDS.get(limit, limit)

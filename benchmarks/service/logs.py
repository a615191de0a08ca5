"""What the log of nova-diskanti-scheduler says."""

import re
from collections import Counter
from typing import NamedTuple

_READY = re.compile("The copy of the cloud is whole|too small for a copy")
_REFRESH = re.compile(
    r"Refreshed the copy of the cloud: hosts=(\d+) placement=([\d.]+)s cells=([\d.]+)s"
)
_COUNT = re.compile(r"\b(requests|conflicts|overruled|lost_claims)=(\d+)")


class Refresh(NamedTuple):
    hosts: int
    placement_seconds: float
    cells_seconds: float


def ready_processes(log: str) -> int:
    """Count the processes, by the ID in oslo.log's prefix, that are ready to time."""
    return len({line.split()[2] for line in log.splitlines() if _READY.search(line)})


def refreshes(log: str) -> list[Refresh]:
    return [Refresh(int(n), float(p), float(c)) for n, p, c in _REFRESH.findall(log)]


def batch_totals(log: str) -> Counter[str]:
    """Sum the batches' counts. ``whole_readings`` are batches that used no copy."""
    totals: Counter[str] = Counter()
    for line in re.findall(r"Batch: (requests=.*)", log):
        totals.update({name: int(count) for name, count in _COUNT.findall(line)})
        totals.update(batches=1, whole_readings=int("reading=whole" in line))
    return totals


def batch_sizes(log: str) -> list[int]:
    """Return how many instances each batch placed, of those that placed any."""
    return [int(count) for count in re.findall(r"Batch: .* placed=([1-9]\d*)", log)]


def conflict_share(totals: Counter[str]) -> float | None:
    """Return the share of claims that were lost, or None if the log does not say."""
    claims = totals["requests"] + totals["lost_claims"]
    return (
        totals["lost_claims"] / claims if claims and "lost_claims" in totals else None
    )

"""What host aggregates say of a host: its cost, its rack, and the flavors it takes."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from oslo_log import log as logging

from nova_diskanti.cloud import backends, metadata

LOG = logging.getLogger(__name__)

#: Far above any price, and low enough for a solver's arithmetic.
MAX_COST = 1e9

USAGE = (
    "Use diskanti:cost or diskanti:cost_per_vcpu with a number from 0 to "
    f"{MAX_COST:.0f}, diskanti:flavors with a comma-separated list, "
    "diskanti:rack with a name, or "
    "diskanti:images_type with qcow2, flat, lvm, ploop, rbd or rbd:POOL."
)


@dataclass(frozen=True)
class Settings:
    """A host's ``diskanti:`` aggregate metadata. None stands for "not set"."""

    cost: float | None = None
    cost_per_vcpu: float = 0
    flavors: frozenset[str] | None = None
    rack: str | None = None

    def permits(self, flavor: Any) -> bool:
        return self.flavors is None or not self.flavors.isdisjoint(names(flavor))

    def costs(self, node: Any, drives: int) -> tuple[float, float]:
        """Return a node's cost, and its cost for each vCPU in use."""
        default = default_cost(node.vcpus_total, node.total_usable_ram_mb, drives)
        return default if self.cost is None else self.cost, self.cost_per_vcpu


def names(flavor: Any) -> set[str]:
    """Return the words by which ``diskanti:flavors`` can list a flavor."""
    return {str(word).strip().casefold() for word in (flavor.name, flavor.flavorid)}


def settings(aggregates: Iterable[Any]) -> Settings:
    """Combine a host's aggregates: the highest cost, every flavor, the first rack."""
    each = [_read(one.name, tuple(one.metadata.items())) for one in aggregates]
    lists = [one.flavors for one in each if one.flavors is not None]
    return Settings(
        max((one.cost for one in each if one.cost is not None), default=None),
        max((one.cost_per_vcpu for one in each), default=0),
        frozenset().union(*lists) if lists else None,
        min((one.rack for one in each if one.rack), default=None),
    )


def zone(aggregates: Iterable[Any], default: str) -> str:
    """Return the availability zone of a host that is in these aggregates."""
    zones = (one.metadata.get("availability_zone") for one in aggregates)
    return next(filter(None, zones), default)


def default_cost(cpus: int, ram_mb: int, drives: int) -> int:
    """Return a cost that grows with the hardware, on the scale of watts.

    The fixed part makes one large host cheaper than two of half its size. The rest
    keeps a small batch from starting a large host.
    """
    return 100 + 3 * cpus + ram_mb // 4096 + 8 * drives


def parse(entries: Mapping[str, str]) -> tuple[Settings, list[str]]:
    """Return what one aggregate's metadata says, and the entries that are unusable."""
    costs: dict[str, float] = {}
    flavors: set[str] = set()
    rack, ignored = None, []
    for key, value in metadata.settings(entries).items():
        listed = {flavor.strip() for flavor in value.split(",")} - {""}
        if key.startswith("flavors") and listed:
            flavors |= listed
        elif key in ("cost", "cost_per_vcpu") and 0 <= _number(value) <= MAX_COST:
            costs[key] = float(value)
        elif key == "rack" and value:
            rack = value
        elif key != backends.KEY or not backends.parse(value):
            ignored.append(f"diskanti:{key}={value!r}")
    listing = frozenset(flavors) or None
    per_vcpu = costs.get("cost_per_vcpu", 0)
    return Settings(costs.get("cost"), per_vcpu, listing, rack), ignored


@functools.lru_cache(maxsize=4096)
def _read(name: str, items: tuple[tuple[str, str], ...]) -> Settings:
    """Parse one aggregate. The cache also keeps a warning from repeating."""
    found, ignored = parse(dict(items))
    for entry in ignored:
        LOG.warning("Ignoring %s on aggregate %s. %s", entry, name, USAGE)
    return found


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan

"""Whether more is allocated on a provider than its capacity.

When two claims meet, Placement retries the later one inside its transaction. Under
REPEATABLE READ, the default of MySQL and MariaDB, the retry checks capacity against
the snapshot from before the other claim, and so passes. Whoever reads the provider
after both claims sees that.
"""

from typing import NamedTuple

from nova_diskanti.cloud.api import Get


class Usage(NamedTuple):
    used: int
    capacity: int


def usages(get: Get, provider: str) -> dict[str, Usage]:
    path = f"/resource_providers/{provider}"
    inventories = get(f"{path}/inventories")["inventories"]
    used = get(f"{path}/usages")["usages"]
    found = {}
    for name, one in inventories.items():
        capacity = int((one["total"] - one["reserved"]) * one["allocation_ratio"])
        found[name] = Usage(used.get(name, 0), capacity)
    return found


def exceeded(get: Get, provider: str) -> dict[str, Usage]:
    """Return the provider's resource classes that are over capacity."""
    found = usages(get, provider)
    return {name: one for name, one in found.items() if one.used > one.capacity}

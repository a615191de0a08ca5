"""Whether a provider has more claimed than it can hold.

When two claims meet, Placement retries the later one inside its transaction. Under
REPEATABLE READ, the default of MySQL and MariaDB, the retry checks capacity against
the snapshot from before the other claim, and so passes. Whoever reads the provider
after both claims sees that.
"""

from typing import NamedTuple

from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.trees import Get


class Excess(NamedTuple):
    used: int
    capacity: int


def exceeded(get: Get, provider: str) -> dict[str, Excess]:
    """Return the provider's resource classes that are over capacity."""
    path = f"/resource_providers/{provider}"
    inventories = get(f"{path}/inventories")["inventories"]
    usages = get(f"{path}/usages")["usages"]
    found = {
        name: Excess(usages.get(name, 0), _capacity(inventory))
        for name, inventory in inventories.items()
    }
    return {name: one for name, one in found.items() if one.used > one.capacity}


def _capacity(inventory: Json) -> int:
    usable = inventory["total"] - inventory["reserved"]
    return int(usable * inventory["allocation_ratio"])

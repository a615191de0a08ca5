"""How far apart a flavor keeps the members of an anti-affinity group."""

from collections.abc import Iterable
from typing import Any

from nova_diskanti.cloud import metadata
from nova_diskanti.cloud.disks import InvalidLayout
from nova_diskanti.model import Across

#: The extra spec, without its ``diskanti:``. Nova's group API has no such rule.
EXTRA_SPEC = "anti_affinity"


def across(flavor: Any) -> Across:
    value = metadata.settings(flavor.extra_specs).get(EXTRA_SPEC) or Across.HOST
    try:
        return Across(value)
    except ValueError:
        raise InvalidLayout(
            f"flavor {flavor.name} has diskanti:{EXTRA_SPEC}={value!r}; "
            f"it must be one of {', '.join(Across)}"
        ) from None


def widest(flavors: Iterable[Any]) -> Across:
    """Return a group's rule: the widest valid one among its members' flavors."""
    asked = {metadata.settings(one.extra_specs).get(EXTRA_SPEC) for one in flavors}
    return next((one for one in reversed(Across) if one in asked), Across.HOST)

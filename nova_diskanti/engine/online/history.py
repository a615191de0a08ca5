"""The recent arrivals, and the forecast that is made of them."""

import math
from collections import Counter, deque
from collections.abc import Iterable

from nova_diskanti.model import Flavor

#: The forecast is this share of the arrivals that are remembered. A longer one
#: keeps cheap hosts for instances that may never come; a shorter one packs badly.
_HORIZON = 0.3


class History:
    """The flavors of the last ``LENGTH`` instances, oldest first."""

    LENGTH = 2000

    def __init__(self, flavors: Iterable[Flavor] = ()) -> None:
        #: The distinct flavors, by name.
        self.flavors: dict[str, Flavor] = {}
        self._order: deque[str] = deque()
        #: How many remembered instances have each flavor.
        self.counts: Counter[str] = Counter()
        for flavor in flavors:
            self.note(flavor)

    def note(self, flavor: Flavor, count: int = 1) -> None:
        count = min(count, self.LENGTH)
        self.flavors[flavor.name] = flavor
        self._order.extend([flavor.name] * count)
        self.counts[flavor.name] += count
        while len(self._order) > self.LENGTH:
            name = self._order.popleft()
            self.counts[name] -= 1
            if not self.counts[name]:
                del self.counts[name], self.flavors[name]

    @property
    def horizon(self) -> float:
        """How many instances to look ahead."""
        return _HORIZON * len(self._order)

    def forecast(self) -> dict[str, int]:
        """Return how many of each flavor to expect soon.

        Each count is lowered by its standard deviation, so that no host is opened
        for the sake of a flavor that has been seen only a few times.
        """
        expected = {
            name: int((n - math.sqrt(n)) * _HORIZON) for name, n in self.counts.items()
        }
        return {name: count for name, count in expected.items() if count}

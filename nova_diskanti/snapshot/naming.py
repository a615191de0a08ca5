"""Names for a problem file: readable, safe to print, and never the same twice."""

from collections import Counter
from collections.abc import Mapping

from nova_diskanti.files.text import printable


class Names:
    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def take(self, wanted: str) -> str:
        """Return the name, with a number after it if it has been taken before."""
        name = printable(wanted).strip() or "unnamed"
        self._uses[name] += 1
        uses = self._uses[name]
        return name if uses == 1 else self.take(f"{name} {uses}")

    def take_all(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """Name things by UUID. Those that share a name have the UUID after it."""
        uses = Counter(wanted.values())
        return {
            uuid: self.take(name if name and uses[name] == 1 else f"{name} ({uuid})")
            for uuid, name in wanted.items()
        }

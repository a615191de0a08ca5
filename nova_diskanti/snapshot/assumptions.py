"""What a person tells a snapshot, because the cloud cannot."""

import fnmatch
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from nova_diskanti.exception import InvalidProblem, suggestion


@dataclass(frozen=True)
class Assumptions:
    """Each list pairs a pattern of names with a value, and the last match counts."""

    #: The GB of each drive, for hosts that report none.
    drives: Sequence[tuple[str, tuple[int, ...]]] = ()
    #: The number of ephemeral disks to spread, for flavors with no disk policy.
    spread: Sequence[tuple[str, int]] = ()
    #: Whether stopped servers may move.
    cold: bool = False

    def check(self, hosts: Collection[str], flavors: Collection[str]) -> None:
        _check("--drives", "host", (pattern for pattern, _ in self.drives), hosts)
        _check("--spread", "flavor", (pattern for pattern, _ in self.spread), flavors)

    def drives_of(self, host: str) -> tuple[int, ...]:
        """Return a host's drives, if any are given. Any other pattern beats ``*``."""
        found = [one for one in self.drives if fnmatch.fnmatchcase(host, one[0])]
        return max(found[::-1], key=lambda one: one[0] != "*", default=("", ()))[1]


def _check(
    flag: str, what: str, patterns: Iterable[str], names: Collection[str]
) -> None:
    for pattern in patterns:
        if pattern != "*" and not any(fnmatch.fnmatchcase(n, pattern) for n in names):
            raise InvalidProblem(
                f"{flag}: {pattern!r} matches no {what}{suggestion(pattern, names)}"
            )

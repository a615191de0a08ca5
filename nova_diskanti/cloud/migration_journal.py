"""Planned moves, as the consolidator writes them and the scheduler reads them."""

import hashlib
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

PREFIX = "CUSTOM_DISKANTI_MOVE_"

#: A trait's name has 255 characters. That fits the start of this many UUIDs.
_DRIVE_DIGITS = 6
_MOST_DRIVES = 24


def prefix_of(server: str) -> str:
    return f"{PREFIX}{uuid.UUID(server).hex.upper()}_"


@dataclass(frozen=True)
class JournalEntry:
    """A move that we are about to ask for, or have asked for and not seen end.

    Nova returns no ID for a migration. So this is written down first, as the
    name of a trait that no provider has, and identifies ours among Nova's records.
    """

    server: str
    #: The ID of the server's last migration before ours, or 0.
    after: int
    cold: bool
    #: A digest of the host's name, which may have characters that a trait cannot.
    target: str
    #: How the UUID of each disk's planned drive starts. The compute API has no way
    #: to pass this on, and the later moves of a plan count on it.
    drives: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, server: str, after: int, cold: bool, host: str, drives: Sequence[str] = ()
    ) -> Self:
        starts = tuple(drive[:_DRIVE_DIGITS] for drive in drives)
        fitting = starts if len(starts) <= _MOST_DRIVES else ()
        return cls(server, after, cold, digest(host), fitting)

    @classmethod
    def parse(cls, trait: str) -> Self:
        parts = trait.removeprefix(PREFIX).lower().split("_")
        server, after, kind, target, *drives = parts
        cold = kind == "cold"
        return cls(str(uuid.UUID(server)), int(after), cold, target, tuple(drives))

    @property
    def trait(self) -> str:
        kind = "cold" if self.cold else "live"
        parts = (str(self.after), kind, self.target, *self.drives)
        return prefix_of(self.server) + "_".join(parts).upper()

    def find(self, migrations: list[dict[str, Any]]) -> dict[str, Any] | None:
        """Return ours: the server's next migration, if it is the one we asked for."""
        first = next((m for m in migrations if m["id"] > self.after), None)
        kind = "migration" if self.cold else "live-migration"
        if first is None or first["migration_type"] != kind:
            return None
        host = first["dest_compute"]
        return first if not host or digest(host) == self.target else None


def digest(host: str) -> str:
    return hashlib.sha256(host.encode()).hexdigest()[:16]

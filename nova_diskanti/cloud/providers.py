"""What Placement's resource providers have free."""

import copy
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from nova_diskanti.cloud import allocations, drives
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.disks import Layout
from nova_diskanti.model.placeholder_drive import PLACEHOLDER_DRIVE
from nova_diskanti.model.spread import Disk, Drive, choose_drives


class Providers:
    """Placement's provider summaries, less what has been planned or claimed since."""

    def __init__(self, summaries: Mapping[str, Mapping[str, Any]]) -> None:
        self._summaries = summaries
        self._booked: Counter[tuple[str, str]] = Counter()
        self._used: set[str] = set()
        #: The nodes that a consolidation pass is moving instances off.
        self.emptying: set[str] = set()
        #: The providers outside each node's tree that it draws on, such as storage.
        self.shared: dict[str, set[str]] = defaultdict(set)
        self._as_drives: dict[str, list[Drive]] = {}
        self._trees: dict[str, list[str]] = defaultdict(list)
        self._drives: dict[str, list[str]] = defaultdict(list)
        self._open: dict[str, list[str]] = defaultdict(list)
        for uuid, summary in sorted(summaries.items()):
            root, resources = self.root(uuid), summary["resources"]
            self._trees[root].append(uuid)
            if any(resource["used"] for resource in resources.values()):
                self._used.add(root)
            if drives.EMPTYING_TRAIT in summary.get("traits", ()):
                self.emptying.add(root)
            if drives.RESOURCE_CLASS in resources:
                self._drives[root].append(uuid)
                if drives.is_open(summary["traits"]):
                    self._open[root].append(uuid)

    def copy(self) -> "Providers":
        other = copy.copy(self)
        other._booked, other._used = self._booked.copy(), self._used.copy()
        other._as_drives = self._as_drives.copy()
        return other

    def root(self, provider: str) -> str:
        return self._summaries[provider]["root_provider_uuid"]

    def in_use(self, node: str) -> bool:
        return node in self._used

    def drive_count(self, node: str) -> int:
        return len(self._drives[node])

    def drive_traits(self, node: str) -> set[str] | None:
        """Return the traits of a node's drives, or None if it has no drives."""
        each = [self._summaries[drive]["traits"] for drive in self._drives[node]]
        return set().union(*each) if each else None

    def free(self, provider: str, resource: str) -> int:
        """A dedicated drive has nothing free, even if it has grown since the claim."""
        usage = self._summaries[provider]["resources"].get(resource)
        if usage is None or self._usage(provider, drives.DEDICATED_CLASS):
            return 0
        return max(0, usage["capacity"] - self._usage(provider, resource))

    def fits(self, allocation: Allocation, times: int = 1) -> bool:
        return all(
            amount * times <= self.free(provider, resource)
            for provider, resource, amount in allocations.amounts(allocation)
        )

    def book(self, allocation: Allocation) -> None:
        for provider, resource, amount in allocations.amounts(allocation):
            self._booked[provider, resource] += amount
            self._used.add(self.root(provider))
            self._as_drives.pop(self.root(provider), None)

    def drives(self, node: str) -> list[Drive]:
        """Return the drives that the model sees on a node: the open ones.

        One that cannot be dedicated, as on a host with an older driver, is ``in_use``.
        """
        if not self._drives[node]:
            return [PLACEHOLDER_DRIVE]
        if node not in self._as_drives:
            self._as_drives[node] = [self.drive(uuid) for uuid in self._open[node]]
        return self._as_drives[node]

    def drive(self, provider: str) -> Drive:
        can_be_dedicated = self.free(provider, drives.DEDICATED_CLASS) > 0
        return Drive(
            self.free(provider, drives.RESOURCE_CLASS),
            drives.drive_class(self._summaries[provider]["traits"]),
            not can_be_dedicated or self._usage(provider, drives.RESOURCE_CLASS) > 0,
            self._usage(provider, drives.DEDICATED_CLASS) > 0,
        )

    def drives_at(self, node: str, indexes: Iterable[int]) -> list[str]:
        """Return the providers behind indexes into drives()."""
        return [self._open[node][index] for index in indexes]

    def indexes_of(self, node: str, providers: Iterable[str]) -> list[int]:
        """Undo drives_at()."""
        return [self._open[node].index(provider) for provider in providers]

    def planned(
        self, node: str, starts: Sequence[str], disks: Sequence[Disk]
    ) -> list[str] | None:
        """Return the open drives whose UUIDs start so, if they take these disks."""
        found = [d for s in starts for d in self._open[node] if d.startswith(s)]
        if not len(found) == len(set(found)) == len(starts) == len(disks):
            return None
        return found if all(map(Drive.takes, map(self.drive, found), disks)) else None

    def choose(self, node: str, disks: Sequence[Disk]) -> tuple[int, ...] | None:
        """Return indexes into drives() for one instance, or None if it does not fit."""
        return choose_drives(disks, self.drives(node))

    def with_drives(
        self, candidate: Allocation, layout: Layout, providers: Sequence[str]
    ) -> Allocation:
        """Return the candidate with bundle ``k`` on the drive ``providers[k]``."""
        chosen = {uuid: self.drive(uuid) for uuid in providers}
        return allocations.with_drives(candidate, layout, chosen)

    def free_amounts(self, node: str, resources: Collection[str]) -> dict[str, int]:
        """Return what is free in a node's tree and on its sharing providers, summed."""
        free = dict.fromkeys(resources, 0)
        for uuid in {*self._trees[node], *self.shared.get(node, ())}:
            for resource in self._summaries[uuid]["resources"]:
                if resource in free:
                    free[resource] += self.free(uuid, resource)
        return free

    def _usage(self, provider: str, resource: str) -> int:
        usage = self._summaries[provider]["resources"].get(resource)
        return usage["used"] + self._booked.get((provider, resource), 0) if usage else 0

"""The copy's compute nodes, and arrays over them that are kept up to date."""

import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import os_resource_classes as orc

from nova_diskanti.cloud import allocations
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector.records import Node
from nova_diskanti.model.spread import Drive

Column = npt.NDArray[np.float64]
Mask = npt.NDArray[np.bool_]
Rows = npt.NDArray[np.intp]

#: The most columns that are kept, and the most kinds whose rejections are.
_COLUMNS = 256
#: How many rows of a column are computed between two pauses.
_ROWS_AT_ONCE = 2000


class Free(NamedTuple):
    """What a node's tree has free. ``drives`` are the open ones, emptiest first."""

    amounts: Mapping[str, int]
    drives: tuple[Drive, ...]
    drive_count: int
    in_use: bool
    emptying: bool

    @property
    def gb(self) -> int:
        return sum(drive.free_gb for drive in self.drives)


@dataclass(frozen=True)
class Entry:
    """A node with Nova's HostState, and the provider summaries of its tree."""

    node: Node
    summaries: Json
    #: The root provider's generation from before the summaries were read. None if
    #: they are known to be out of date.
    generation: int | None
    #: The queries for which Placement has given no candidate on this node.
    refused: frozenset[str] = frozenset()
    changed_at: float = field(default=-math.inf, compare=False)

    @functools.cached_property
    def free(self) -> Free:
        providers, uuid = Providers(self.summaries), self.node.uuid
        classes = {name for one in self.summaries.values() for name in one["resources"]}
        return Free(
            providers.free_amounts(uuid, classes),
            tuple(sorted(providers.drives(uuid), key=lambda drive: -drive.free_gb)),
            providers.drive_count(uuid),
            providers.in_use(uuid),
            uuid in providers.emptying,
        )

    @property
    def vcpus_used(self) -> int:
        each = (one["resources"].get(orc.VCPU) for one in self.summaries.values())
        return sum(usage["used"] for usage in each if usage)

    def with_claims(self, claims: Iterable[Allocation]) -> "Entry":
        added: dict[str, Counter[str]] = defaultdict(Counter)
        for claim in claims:
            for provider, resource, amount in allocations.amounts(claim):
                added[provider][resource] += amount
        summaries = dict(self.summaries)
        for provider in added.keys() & summaries.keys():
            resources = {
                name: usage | {"used": usage["used"] + added[provider][name]}
                for name, usage in summaries[provider]["resources"].items()
            }
            summaries[provider] = summaries[provider] | {"resources": resources}
        return dataclasses.replace(self, summaries=summaries)


Compute = Callable[[Entry], float]


class _Column:
    """A value for each row, of which only those of changed rows are computed again."""

    def __init__(self, compute: Compute, values: Column | None = None) -> None:
        self.compute = compute
        self.used = False
        self._values = values
        self._changes = 0
        self._lock = threading.Lock()

    def values(self, entries: Sequence[Entry], changes: Sequence[int]) -> Column:
        with self._lock:
            self.used, count = True, len(changes)
            if self._values is None:
                self._values = np.fromiter(map(self.compute, entries), float)
            elif rows := list(set(changes[self._changes : count])):
                self._values[rows] = [self.compute(entries[row]) for row in rows]
            self._changes = count
            return self._values


class Table:
    """One row for each node of one refresh. Entries are replaced, never changed.

    A change that is lost, as to a table that a refresh has just replaced, makes only
    for a worse hint. So threads share a table without a lock.
    """

    def __init__(self, entries: Iterable[Entry], read_at: float) -> None:
        self.entries = sorted(entries, key=lambda e: (e.node.host, e.node.nodename))
        #: When the reading of Placement began, on the monotonic clock.
        self.read_at = read_at
        self.rows = {entry.node.uuid: row for row, entry in enumerate(self.entries)}
        self.rows_of_host: dict[str, list[int]] = {}
        for row, entry in enumerate(self.entries):
            self.rows_of_host.setdefault(entry.node.host, []).append(row)
        #: The cells that have failed a check since.
        self.unread_cells: set[str] = set()
        self._freed_vcpus = 0
        self._changes: list[int] = []
        self._columns: dict[Hashable, _Column] = {}
        self._rejected: dict[str, Mask] = {}

    def __getitem__(self, node: str) -> Entry:
        return self.entries[self.rows[node]]

    def put(self, entry: Entry) -> None:
        row = self.rows[entry.node.uuid]
        self._freed_vcpus += max(0, self.entries[row].vcpus_used - entry.vcpus_used)
        self.entries[row] = dataclasses.replace(entry, changed_at=time.monotonic())
        self._changes.append(row)
        for rejected in list(self._rejected.values()):
            rejected[row] = False

    def rejected(self, kind: str) -> Mask:
        """Return the rows that the filters have rejected for a kind. Add to it."""
        if len(self._rejected) >= _COLUMNS:
            self._rejected = {}
        return self._rejected.setdefault(kind, np.zeros(len(self.entries), bool))

    def take_freed_vcpus(self) -> int:
        """Return how many vCPUs were found to be freed since the last call."""
        freed, self._freed_vcpus = self._freed_vcpus, 0
        return freed

    def column(self, key: Hashable, of: Compute) -> Column:
        """Return a value for each row. ``key`` must name all that ``of`` depends on."""
        if (column := self._columns.get(key)) is None:
            if len(self._columns) >= _COLUMNS:
                self._columns = {}
            column = self._columns.setdefault(key, _Column(of))
        return column.values(self.entries, self._changes)

    def compute_columns_of(self, older: "Table", pause: Callable[[], None]) -> None:
        """Compute the columns that requests have used, so that none waits for that.

        If no request came, those of the last table that had any are kept.
        """
        columns = dict(older._columns)
        used = {key: column for key, column in columns.items() if column.used}
        for key, column in (used or columns).items():
            values: list[float] = []
            # A column that raises is left to the request that needs it.
            with contextlib.suppress(Exception):
                for row, entry in enumerate(self.entries, 1):
                    values.append(column.compute(entry))
                    if not row % _ROWS_AT_ONCE:
                        pause()
                self._columns[key] = _Column(column.compute, np.array(values, float))

    def take_over(self, older: "Table", pause: Callable[[], None]) -> None:
        """Keep what checks and claims have put in a table since this one was read."""
        for row, entry in enumerate(self.entries):
            if (old := older.rows.get(entry.node.uuid)) is not None:
                before = older.entries[old]
                if before.changed_at >= self.read_at:
                    entry = self.entries[row] = _merged(entry, before)
                    self._changes.append(row)
                self._freed_vcpus += max(0, before.vcpus_used - entry.vcpus_used)
            if not row % _ROWS_AT_ONCE:
                pause()
        self._freed_vcpus += older.take_freed_vcpus()


def _merged(refreshed: Entry, checked: Entry) -> Entry:
    """A check that finds the same generation keeps the summaries that it had.

    Those miss a forced delete. Were they trusted, a node that is checked during every
    refresh would never show it.
    """
    if checked.generation is not None and checked.generation == refreshed.generation:
        return dataclasses.replace(refreshed, node=checked.node)
    return dataclasses.replace(checked, generation=None)

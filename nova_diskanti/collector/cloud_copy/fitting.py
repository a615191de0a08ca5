"""Which nodes of the copy could take a request, and how many of its instances."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import os_resource_classes as orc
from oslo_utils import timeutils

from nova_diskanti.cloud import aggregates
from nova_diskanti.cloud.candidates import Answer
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector import eligibility
from nova_diskanti.collector.cloud_copy import matching
from nova_diskanti.collector.cloud_copy.table import Column, Entry, Rows, Table
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling import candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.model.problem import Across, Domain
from nova_diskanti.model.spread import Disk, choose_drives

#: A kind of disk is a Disk of no size. Every drive that is not dedicated takes this.
_ANY = Disk(0)


def volume(request: Request) -> np.ndarray[Any, Any]:
    """Return one instance's CPUs, RAM and drive space."""
    amounts = next(iter(request.queries.values())).merged_resources()
    cpus = amounts.get(orc.VCPU, 0) + amounts.get(orc.PCPU, 0)
    gb = sum(request.layout.sizes)
    return np.array([cpus, amounts.get(orc.MEMORY_MB, 0), gb], float)


def free_volume(table: Table) -> list[Column]:
    """Return what each row has free, in the order of volume()."""
    cpus = matching.free(table, orc.VCPU) + matching.free(table, orc.PCPU)
    return [cpus, matching.free(table, orc.MEMORY_MB), _free_gb(table)]


def instances(table: Table, host_manager: Any, request: Request) -> Column:
    """Return at most how many instances each row holds, before any filter."""
    count = np.zeros(len(table.entries))
    for key, query in request.queries.items():
        count = np.maximum(count, _by_query(table, request, key, query))
    count = np.minimum(count, _by_drives(table, request.layout.needs))

    allowed = {cell.uuid for cell in request.cells(host_manager)} - table.unread_cells
    cells = frozenset(allowed)
    count *= table.column(
        ("serving in", cells),
        lambda e: e.node.up and not e.node.disabled and e.node.state.cell_uuid in cells,
    )
    return count * ~table.rejected(request.kind)


def domains(table: Table, group: Domains) -> Column:
    """Return a number for each row's rack or zone, and 0 for a host in no rack."""
    key = "domain", group.across
    return table.column(key, lambda entry: _number(group.of(entry.node)))


def full(group: Domains, instances: Collection[str]) -> list[float]:
    """Return the numbers of the racks or zones that take none of the instances."""
    found = (_number(one) for one in group.members if not group.free(one, instances))
    return [number for number in found if number]


def passing(table: Table, host_manager: Any, request: Request, rows: Rows) -> list[int]:
    """Return those of the rows that drives and filters allow, and note the others."""
    entries = [table.entries[row] for row in rows]
    listed = answers({request: entries})
    summaries = {p: one for entry in entries for p, one in entry.summaries.items()}
    nodes = {e.node.uuid: Node.of_state(state(e)) for e in entries}
    found = candidates.by_node(request, listed)
    own = candidates.passing(host_manager, request, found, nodes, Providers(summaries))
    disks = request.layout.needs
    passed = np.array(
        [
            e.node.uuid in own and choose_drives(disks, e.free.drives) is not None
            for e in entries
        ],
        bool,
    )
    table.rejected(request.kind)[rows[~passed]] = True
    return rows[passed].tolist()


def answers(wanted: Mapping[Request, Iterable[Entry]]) -> dict[str, Answer]:
    """Return the copy's answer to each query, for the entries that are wanted."""
    found: dict[str, Answer] = {}
    for request, entries in wanted.items():
        for key, query in request.queries.items():
            answer = found.setdefault(key, Answer([], {}))
            for entry in (e for e in entries if e.node.uuid not in answer.summaries):
                member_of = matching.nova_aggregates(entry)
                if one := matching.candidate(entry, query, member_of):
                    answer.candidates.append(one)
                    answer.summaries.update(entry.summaries)
    return found


def state(entry: Entry) -> Any:
    """Return a node's HostState, whose service has not gone down by the copy's age."""
    now = copy.copy(entry.node.state)
    now.service = {**now.service, "last_seen_up": timeutils.utcnow()}
    return now


def _by_query(table: Table, request: Request, key: str, query: Any) -> Column:
    amounts = query.merged_resources()
    fits = matching.mask(table, query)
    fits &= table.column(("refused", key), lambda e: key in e.refused) == 0
    fits &= _eligible(table, request, amounts) > 0
    each: Sequence[Column] = [
        matching.free(table, name) // amount
        for name, amount in amounts.items()
        if amount
    ]
    return np.where(fits, np.min(each, axis=0) if each else 1.0, 0.0)


def _eligible(table: Table, request: Request, amounts: Mapping[str, int]) -> Column:
    flavor, needs_drives = request.spec.flavor, request.layout.needs_drives

    def takes(entry: Entry) -> bool:
        has = bool(entry.free.drive_count)
        return not eligibility.refusal(
            entry.node,
            flavor,
            needs_drives=needs_drives,
            has_drives=has,
            amounts=amounts,
        )

    names = frozenset(aggregates.names(flavor))
    return table.column(("takes", names, needs_drives, *amounts.items()), takes)


def _by_drives(table: Table, disks: Sequence[Disk]) -> Column:
    """Bound the count by all the disks, and by those of each class and dedication.

    The columns do not depend on sizes, so a flavor of a new size computes none.
    """
    count = np.full(len(table.entries), np.inf)
    for kind in {_ANY, *(disk._replace(gb=0) for disk in disks)}:
        sizes = [
            disk.gb
            for disk in disks
            if kind.drive_class in (None, disk.drive_class)
            and kind.dedicated <= disk.dedicated
        ]
        for rank, size in enumerate(sorted(sizes, reverse=True)):
            count[_drive(table, kind, rank) < size] = 0
        if any(sizes):
            count = np.minimum(count, _free_gb(table, kind) // sum(sizes))
        if kind.dedicated:
            count = np.minimum(count, _drive_count(table, kind) // len(sizes))
    return count


def _taking(entry: Entry, kind: Disk) -> list[int]:
    return [drive.free_gb for drive in entry.free.drives if drive.takes(kind)]


def _free_gb(table: Table, kind: Disk = _ANY) -> Column:
    return table.column(("free GB", kind), lambda entry: sum(_taking(entry, kind)))


def _drive_count(table: Table, kind: Disk) -> Column:
    return table.column(("drives", kind), lambda entry: len(_taking(entry, kind)))


def _drive(table: Table, kind: Disk, rank: int) -> Column:
    """Return the free GB of each row's emptiest drive, or of the next, or else -1."""
    return table.column(
        ("drive", kind, rank), lambda e: next(iter(_taking(e, kind)[rank:]), -1)
    )


def _number(domain: Domain) -> float:
    return 0 if domain[0] is Across.HOST else 1 + hash(domain) % 2**52

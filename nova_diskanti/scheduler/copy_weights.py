"""The weights of all the nodes of the copy that could take one kind of request."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from nova import exception
from nova.scheduler import weights
from nova.scheduler.weights import (
    compute,
    cross_cell,
    hypervisor_version,
    io_ops,
    metrics,
    pci,
)

from nova_diskanti.collector.cloud_copy.table import Column, Entry, Rows, Table
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler import weighing
from nova_diskanti.scheduler.memory import BuildFailures
from nova_diskanti.scheduler.weigher import DiskantiWeigher

#: These read only the host, so their weights are kept until its entry changes.
_OF_HOST = (
    hypervisor_version.HypervisorVersionWeigher,
    io_ops.IoOpsWeigher,
    metrics.MetricsWeigher,
    pci.PCIWeigher,
)
_SKIPPED = (*weighing.REPLACED, *weighing.SOFT_GROUPS, DiskantiWeigher)


def recent_failures(table: Table, failures: BuildFailures) -> Column:
    """Return the failed builds that count against each row."""
    counts = table.column("failed builds", lambda e: e.node.state.failed_builds)
    before = (table.rows[node] for node in failures.nodes() if node in table.rows)
    rows = {*np.flatnonzero(counts).tolist(), *before}
    found = failures.recent(table.entries[row].node.state for row in rows)
    recent = np.zeros(len(counts))
    recent[[table.rows[node] for node in found]] = list(found.values())
    return recent


def weigh(
    table: Table, rows: Rows, request: Request, weighers: Sequence[Any], failed: Column
) -> tuple[Column, Column]:
    """Return the two fields of Weight for the rows."""
    if len(rows) < 2:
        return np.zeros(len(rows)), np.zeros(len(rows))

    def parts() -> Iterator[weighing.Part]:
        for weigher in (one for one in weighers if type(one) not in _SKIPPED):
            is_novas = type(weigher).__module__.startswith(weights.__name__)
            if is_novas and not _multipliers(table, weigher).any():
                continue
            if type(weigher) is compute.BuildFailureWeigher:
                raw = failed
            elif type(weigher) is cross_cell.CrossCellWeigher:
                home = request.home_cell, request.only_cell
                raw = _raw(table, weigher, request.spec, home)
            elif type(weigher) in _OF_HOST:
                raw = _raw(table, weigher, request.spec, None)
            else:
                # It may read the request, the other hosts or the time.
                hosts = [table.entries[row].node.state for row in rows]
                yield from weighing.parts([weigher], hosts, request.spec)
                continue
            own = np.where(np.isnan(raw[rows]), np.fmin.reduce(raw[rows]), raw[rows])
            yield weigher, own, _multipliers(table, weigher)[rows].copy

    return weighing.combine(parts(), len(rows))


def _multipliers(table: Table, weigher: Any) -> Column:
    return table.column(
        ("multiplier", weigher), lambda e: weigher.weight_multiplier(e.node.state)
    )


def _raw(table: Table, weigher: Any, spec: Any, key: Hashable) -> Column:
    def of(entry: Entry) -> float:
        host = weights.WeighedHost(entry.node.state, 0.0)
        try:
            return weigher.weigh_objects([host], spec)[0]
        except exception.ComputeHostMetricNotFound:
            return math.nan  # Nova would not weigh it, if MetricsFilter is enabled.

    return table.column(("weight", weigher, key), of)

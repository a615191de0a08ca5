"""The few nodes of the copy among which the engine would choose for one kind.

All the nodes that fit are sorted with arrays, as the planner and the engine would rank
them. The filters then run on the first few, and on more only if those fail.
"""

import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from nova_diskanti.collector.cloud_copy import fitting
from nova_diskanti.collector.cloud_copy.table import Column, Entry, Rows, Table
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler import copy_weights, weighing
from nova_diskanti.scheduler.shared_state import SharedState
from nova_diskanti.scheduler.weighing import Weight

#: Idle nodes of this many sizes and costs are offered: those of the best value, and
#: those that cost least.
_BEST_VALUE = 12
_CHEAPEST = 4
#: The most nodes in use, and the most idle ones, that are offered for a forecast.
_FOR_FORECAST = 100


class Need(NamedTuple):
    """Nodes are taken until they are ``hosts`` or hold ``instances``."""

    hosts: int
    instances: float
    #: But no fewer than this.
    least: int = 0


class Scope(NamedTuple):
    """Where an instance's alternates must be."""

    cell: str
    #: As fitting.domains() numbers it.
    domain: float


class Shortlist:
    """``members`` counts the request's server group by row, and ``count`` is how many
    instances of the kind the batch has. ``domains`` is that group, if it is across
    racks or zones.
    """

    def __init__(
        self,
        shared: SharedState,
        table: Table,
        request: Request,
        count: int,
        members: Mapping[int, int],
        domains: Domains | None,
        failed: Column,
    ) -> None:
        self._table, self._request = table, request
        self._passing = functools.partial(
            fitting.passing, table, shared.host_manager, request
        )
        self._passed: set[int] = set()
        self._count = count
        #: Whether choose() took every node that fits.
        self.is_complete = False

        self._members = np.zeros(len(table.entries))
        self._members[list(members)] = list(members.values())
        self._fit = fit = fitting.instances(table, shared.host_manager, request)
        if request.policy == "affinity" and request.group.hosts:
            fit *= self._members > 0
        self._domain = np.zeros(len(fit))
        if domains:
            self._domain = fitting.domains(table, domains)
            fit *= ~np.isin(self._domain, fitting.full(domains, request.instances))
        self._rows = rows = np.flatnonzero(fit)
        if request.policy == "anti-affinity":
            np.minimum(fit, request.max_per_host, out=fit)
        elif request.policy == "soft-anti-affinity":
            np.minimum(fit, 1, out=fit)

        self._total, self._ties = np.zeros(len(fit)), np.zeros(len(fit))
        self._total[rows], self._ties[rows] = copy_weights.weigh(
            table, rows, request, shared.host_manager.weighers, failed
        )
        self._idle = table.column("in use", lambda e: e.free.in_use) == 0
        self._opening = table.column("cost", lambda e: _costs(e)[0]) * self._idle
        rate = table.column("cost per vCPU", lambda e: _costs(e)[1])
        running = rate * request.spec.flavor.vcpus
        whole = table.column("cost", lambda e: _costs(e)[0]) + running
        #: As weighing.max_cost().
        self.scale = float(whole[rows].max(initial=0)) or 1

        emptying = table.column("emptying", lambda e: e.free.emptying)
        short = weighing.shortfall(self._total, emptying)
        short -= short[rows].min(initial=math.inf) if len(rows) else 0
        #: Cost makes up for no difference of tier.
        self._tier = np.maximum(0, np.ceil(short) - 1)
        self._running = running + short * self.scale
        self._price = self._running + self._opening / np.maximum(fit, 1)
        owns = shared.share.owns
        self._foreign = (
            table.column(("share", owns), lambda e: not owns(e.node.uuid))
            if owns
            else np.zeros(len(fit))
        )
        self._slack = self._weighted_free()

    def weights(self, nodes: Collection[str]) -> dict[str, Weight]:
        rows = [self._table.rows[node] for node in nodes]
        each = map(Weight, self._total[rows].tolist(), self._ties[rows].tolist())
        return dict(zip(nodes, each, strict=True))

    def choose(self, need: Need, forecast: int) -> list[int]:
        """Return rows for the batch, and for ``forecast`` instances after it."""
        policy, ranked = self._request.policy or "", self._ranked()
        has_members = self._members[ranked] > 0
        others = ranked[~has_members]
        taken = self._take(others, need)
        if forecast:
            in_use = others[~self._idle[others]]
            ahead = Need(_FOR_FORECAST, need.instances + forecast)
            taken += self._take(self._as_good(in_use, taken), ahead)
            if len(set(taken)) >= _FOR_FORECAST:
                forecast = 0
        taken += self._idle_choices(others, list(set(taken)), need, forecast)

        taken += self._in_different_domains(ranked, need)

        # These rank by their members, before or after the others.
        grouped = ranked[has_members]
        sign = 1 if "anti" in policy else -1
        by_members = np.argsort(sign * self._members[grouped], kind="stable")
        taken += self._take(grouped[by_members], need)
        if policy.startswith("soft-"):
            taken += self._take(grouped, need)
        taken = list(dict.fromkeys(taken))
        rejected = self._table.rejected(self._request.kind)[self._rows]
        self.is_complete = len(taken) >= int(np.count_nonzero(~rejected))
        return taken

    def scope(self, node: str) -> Scope:
        row = self._table.rows[node]
        return Scope(self._table.entries[row].node.state.cell_uuid, self._domain[row])

    def spares(self, scope: Scope, chosen: Collection[int], count: int) -> list[int]:
        """Return rows to check as alternates, in the order of Selections."""
        cell = scope.cell
        in_cell = self._table.column(
            ("in cell", cell), lambda e: e.node.state.cell_uuid == cell
        )
        last = np.zeros(len(in_cell), bool)
        last[list(chosen)] = True
        if "anti" in (self._request.policy or ""):
            last |= self._members > 0
        rows = self._rows[in_cell[self._rows] > 0]
        rows = rows[self._domain[rows] == scope.domain]
        cost = self._opening + self._running
        keys = last, self._tier, self._fit < 2, cost, self._foreign, self._slack
        return self._take(_sorted(rows, *keys), Need(count, math.inf))

    def _ranked(self) -> Rows:
        together = self._request.policy in ("affinity", "soft-affinity")
        too_small = together & (self._fit < self._count)
        first = too_small, self._tier, self._foreign, self._idle
        return _sorted(self._rows, *first, self._price, -self._total, self._slack)

    def _in_different_domains(self, ranked: Rows, need: Need) -> list[int]:
        """Return the best rows of each of the best racks or zones."""
        taken: list[int] = []
        if not self._domain.any():
            return taken
        domain = self._domain[ranked]
        for first in np.sort(np.unique(domain, return_index=True)[1]):
            # Each host in no rack takes members of its own.
            count = self._request.max_per_host if domain[first] else need.hosts
            own = Need(min(count, need.hosts), math.inf)
            taken += self._take(ranked[domain == domain[first]], own)
            if len(taken) >= max(need.hosts, need.least):
                break
        return taken

    def _weighted_free(self) -> Column:
        """Return the free capacity as first fit sees it, the scarcest counting most."""
        slack = np.zeros(len(self._fit))
        needed = fitting.volume(self._request)
        for free, amount in zip(fitting.free_volume(self._table), needed, strict=True):
            if supply := free[self._rows].sum():
                slack += free * (amount / supply) ** 2 / supply
        return slack

    def _as_good(self, rows: Rows, taken: list[int]) -> Rows:
        """Return the rows that neither weight nor share puts after all those taken."""
        level = 2 * self._tier + self._foreign
        return rows[level[rows] <= level[taken].max(initial=0)]

    def _idle_choices(
        self, ranked: Rows, taken: list[int], need: Need, forecast: int
    ) -> list[int]:
        """Return idle rows of each good size, if the engine might open one."""
        idle = self._as_good(ranked[self._idle[ranked]], taken)
        in_use = [row for row in taken if not self._idle[row]]
        hosts = need.hosts + forecast - len(in_use)
        left = need.instances + forecast - self._fit[in_use].sum()
        if not len(idle):
            return []
        if hosts <= 0 or left <= 0:
            # Those in use suffice, but their cost for each vCPU or weight may be worse.
            if self._price[idle].min() >= self._price[in_use].max():
                return []
            hosts, left = need.hosts, need.instances
        sizes = self._table.column("size and cost", _size_and_cost)[idle]
        firsts = np.sort(np.unique(sizes, return_index=True)[1])
        cost = (self._opening + self._running)[idle[firsts]]
        cheapest = firsts[np.argsort(cost, kind="stable")[:_CHEAPEST]]
        offered = np.union1d(firsts[:_BEST_VALUE], cheapest)
        each = Need(min(hosts, need.hosts + _FOR_FORECAST // len(offered)), left)
        return [r for at in offered for r in self._take(idle[sizes == sizes[at]], each)]

    def _take(self, rows: Rows, need: Need) -> list[int]:
        """Return the first of the rows that pass the filters, until the need is met."""
        rejected = self._table.rejected(self._request.kind)
        extra = 0
        while True:
            rows = rows[~rejected[rows]]
            enough = int(np.searchsorted(self._fit[rows].cumsum(), need.instances)) + 1
            count = max(min(enough, need.hosts), need.least)
            if self._passed.issuperset(rows[:count].tolist()):
                return rows[:count].tolist()
            new = [row for row in rows[: count + extra] if row not in self._passed]
            passed = self._passing(np.array(new))
            self._passed.update(passed)
            rows = rows[~np.isin(rows, np.setdiff1d(new, passed))]
            extra = 2 * extra + count


def _sorted(rows: Rows, *keys: np.ndarray) -> Rows:
    varying = [own for key in keys if len(own := key[rows]) and own.min() != own.max()]
    return rows[np.lexsort(varying[::-1])] if varying else rows


def _costs(entry: Entry) -> tuple[float, float]:
    return entry.node.settings.costs(entry.node, entry.free.drive_count)


def _size_and_cost(entry: Entry) -> float:
    """Return a number that idle nodes share if they differ by a few percent at most."""
    free = entry.free
    values = (*_costs(entry), free.gb, *sorted(free.amounts.values()))
    rounded = (round(20 * math.log1p(value)) for value in values)
    classes = sorted(drive.drive_class or "" for drive in free.drives)
    return hash((*classes, *rounded)) % 2**52

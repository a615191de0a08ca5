"""The shortlists of a batch: one for each kind, long enough for all of the batch."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

from nova_diskanti.cloud import lookups
from nova_diskanti.collector.cloud_copy import fitting
from nova_diskanti.collector.cloud_copy.table import Table
from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler import copy_weights
from nova_diskanti.scheduler.shared_state import SharedState
from nova_diskanti.scheduler.shortlist import Need, Shortlist
from nova_diskanti.scheduler.weighing import Weight

#: The fewest nodes that are offered for a kind, if as many fit.
LEAST_NODES = 4
#: Sums of resources overstate what fits, so nodes are taken for this much more.
_MARGIN = 1.5


class BatchShortlists:
    """``widening`` multiplies each list. ``forecast_size`` is that of Solving."""

    def __init__(
        self,
        shared: SharedState,
        table: Table,
        requests: Sequence[Request],
        domains: Mapping[str, Domains],
        widening: int,
        forecast_size: Callable[[int], int],
        wait: float | None,
    ) -> None:
        self._shared, self._table = shared, table
        #: The rows for one request of each kind.
        self.rows: dict[Request, list[int]] = {}
        self.of_kind: dict[str, Shortlist] = {}
        #: Why a kind has no shortlist.
        self.failed: dict[str, str] = {}

        kinds = {request.kind: request for request in requests}
        counts = Counter(
            request.kind for request in requests for _ in request.instances
        )
        volumes = {kind: fitting.volume(request) for kind, request in kinds.items()}
        failed_builds = copy_weights.recent_failures(table, shared.failures)
        size = counts.total()

        def choose(request: Request) -> tuple[Shortlist, list[int]]:
            # Any instance of the batch may take the capacity that this kind wants.
            own = volumes[request.kind]
            as_own = sum(
                count * max(volumes[kind][own > 0] / own[own > 0], default=1)
                for kind, count in counts.items()
            )
            instances = as_own * (_MARGIN if size > 1 else 1) * widening
            need = Need(size * widening, instances, LEAST_NODES * widening)
            count, members = counts[request.kind], self._members(request)
            across = domains.get(request.group_key) if request.policy else None
            shortlist = Shortlist(
                shared, table, request, count, members, across, failed_builds
            )
            return shortlist, shortlist.choose(need, forecast_size(size))

        calls = {r: functools.partial(choose, r) for r in kinds.values()}
        for request, call in lookups.run(calls, wait).items():
            if not call.done():
                self.failed[request.kind] = "a filter or a weigher is slow"
            elif error := call.exception():
                self.failed[request.kind] = f"shortlisting its hosts raised {error!r}"
            else:
                self.of_kind[request.kind], self.rows[request] = call.result()

    def weigh(
        self, candidates: Candidates, request: Request
    ) -> tuple[dict[str, Weight], float]:
        """Give BatchWeights the weights that nodes have among all that fit."""
        shortlist = self.of_kind[request.kind]
        return shortlist.weights(candidates.passed[request.kind]), shortlist.scale

    def _members(self, request: Request) -> dict[int, int]:
        """Return how many members of the request's server group each row has."""
        if request.policy is None:
            return {}
        table, listed = self._table, set(request.group.members or ())
        found: dict[int, set[str]] = defaultdict(set)
        for instance, node in self._shared.members.claimed_nodes(request).items():
            if node in table.rows:
                found[table.rows[node]].add(instance)
        for host in request.group.hosts or ():
            for row in table.rows_of_host.get(host, ()):
                found[row] |= listed.intersection(
                    table.entries[row].node.state.instances
                )
        return {row: max(1, len(members)) for row, members in found.items()}

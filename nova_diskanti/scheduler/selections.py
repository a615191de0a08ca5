"""Picks as the Selection objects that Nova's conductor expects, with alternates."""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

from nova import objects

from nova_diskanti.cloud import allocations
from nova_diskanti.cloud.disks import Layout
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.tentative_plan import Pick, TentativePlan

#: Equally good nodes, used in turn, and whether the tier is for tight ones: those
#: that fit the instance only once.
_Tier = tuple[deque[str], bool]


class Selections:
    """Chooses alternates from the capacity that a whole batch leaves free.

    Nothing is reserved for an alternate, and its drives cannot be chosen again
    when it is needed. So hosts that would fit two come first, disks go on the
    emptiest drives, and instances take turns among equally good hosts. Few
    alternates are needed of many hosts, so a host is tried only when its turn comes.

    A member of a group across racks or zones has its alternates in the rack or zone
    of its own claim. Another member may take any other, and Nova would not notice.
    """

    def __init__(self, tentative: TentativePlan) -> None:
        self._tentative = tentative
        self._ranked: dict[str, list[_Tier]] = {}
        self._proposals: dict[tuple[str, Layout, str], tuple[Pick, bool] | None] = {}

    def of(self, request: Request) -> list[list[Any]]:
        """Return, for each instance, its selection followed by its alternates."""
        picks = self._tentative.picks[request]
        chosen = {pick.node for pick in picks}
        result = []
        for pick in picks:
            others = (
                other
                for other in self._alternates(pick, chosen)
                if other.host_state.cell_uuid == pick.host_state.cell_uuid
                and self._tentative.admitted(request, pick.instance, [other.node])
            )
            alternates = itertools.islice(others, request.alternates)
            result.append([_selection(one) for one in (pick, *alternates)])
        return result

    def _alternates(self, pick: Pick, chosen: set[str]) -> Iterator[Pick]:
        if pick.request.kind not in self._ranked:
            self._ranked[pick.request.kind] = self._tiers(pick.request)
        for nodes, tight in self._ranked[pick.request.kind]:
            for _ in range(len(nodes)):
                node = nodes.popleft()
                if node in chosen or not self._shares_domain(pick, node):
                    # Trying it would run the filters again, for nothing.
                    nodes.append(node)
                elif (found := self._propose(pick, node)) and found[1] == tight:
                    nodes.append(node)
                    yield found[0]

    def _shares_domain(self, pick: Pick, node: str) -> bool:
        if (domains := self._tentative.domains(pick.request)) is None:
            return True
        nodes = self._tentative.candidates.nodes
        return domains.name(nodes[node]) == domains.name(nodes[pick.node])

    def _tiers(self, request: Request) -> list[_Tier]:
        """Return every node twice: in a tier for tight nodes, and in one for others."""
        tentative, candidates = self._tentative, self._tentative.candidates
        scale = tentative.inputs.weights.scale(request)
        penalties = tentative.penalties(request, candidates.passed[request.kind])
        tiers: dict[tuple[float, bool, float, int], deque[str]] = defaultdict(deque)
        for node, penalty in penalties.items():
            cost = 0 if tentative.providers.in_use(node) else candidates.costs(node)[0]
            for tight in (False, True):
                # A weight that outranks any cost outranks free capacity too.
                merit = penalty.cost // scale, tight, cost + penalty.cost, penalty.rank
                tiers[merit].append(node)
        return [(tiers[merit], merit[1]) for merit in sorted(tiers)]

    def _propose(self, pick: Pick, node: str) -> tuple[Pick, bool] | None:
        """Return a pick on a node, if one fits, and whether a second would not."""
        tentative, request = self._tentative, pick.request
        # Requests of a kind have the same sizes on drives, but not the same disks.
        key = request.kind, request.layout, node
        if key not in self._proposals:
            self._proposals[key] = None
            disks = tentative.providers.choose(node, request.layout.needs)
            if disks is not None and (
                other := tentative.propose(request, pick.instance, node, disks)
            ):
                tight = not tentative.providers.fits(other.allocation, times=2)
                self._proposals[key] = other, tight
        return self._proposals[key]


def _selection(pick: Pick) -> Any:
    return objects.Selection.from_host_state(
        pick.host_state, pick.allocation, allocations.VERSION
    )

"""Picks as the Selection objects that Nova's conductor expects, with alternates."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from nova import objects

from nova_diskanti.cloud import allocations
from nova_diskanti.scheduler.demand import Demand
from nova_diskanti.scheduler.draft import Draft, Pick


class Selections:
    """Chooses alternates from the room that a whole batch leaves.

    Nothing is reserved for an alternate, and its drives cannot be chosen again
    when it is needed. So hosts with room to spare come first, disks go on the
    emptiest drives, and instances take turns among equally good hosts.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._ranked: dict[str, list[list[Pick]]] = {}
        self._turns = itertools.count()

    def of(self, demand: Demand) -> list[list[Any]]:
        """Return, for each instance, its selection followed by its alternates."""
        picks = self._draft.picks[demand]
        chosen = {pick.node for pick in picks}
        result = []
        for pick in picks:
            others = (
                other
                for other in self._alternates(pick)
                if other.node not in chosen
                and other.offer.cell_uuid == pick.offer.cell_uuid
                and self._draft.admitted(demand, pick.instance, [other.node])
            )
            spares = itertools.islice(others, demand.alternates)
            result.append([_selection(one) for one in (pick, *spares)])
        return result

    def _alternates(self, pick: Pick) -> Iterator[Pick]:
        if pick.demand.kind not in self._ranked:
            self._ranked[pick.demand.kind] = self._tiers(pick)
        turn = next(self._turns) * pick.demand.alternates
        for tier in self._ranked[pick.demand.kind]:
            for index in range(len(tier)):
                yield tier[(turn + index) % len(tier)]

    def _tiers(self, pick: Pick) -> list[list[Pick]]:
        """Return a pick on every node that has room, in tiers of equal merit."""
        draft, demand = self._draft, pick.demand
        tiers: dict[tuple[Any, ...], list[Pick]] = defaultdict(list)
        for node in draft.survey.offers[demand.kind]:
            disks = draft.providers.roomiest(node, demand.layout.sizes)
            if disks is None:
                continue
            if other := draft.propose(demand, pick.instance, node, disks):
                tight = not draft.providers.fits(other.allocation, times=2)
                cost = (
                    0 if draft.providers.in_use(node) else draft.survey.costs(node)[0]
                )
                tiers[draft.reluctance(demand, node), tight, cost].append(other)
        return [tiers[merit] for merit in sorted(tiers)]


def _selection(pick: Pick) -> Any:
    return objects.Selection.from_host_state(
        pick.offer, pick.allocation, allocations.VERSION
    )

"""Why a batch's claims failed, and so whether to try again."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import nova.conf

from nova_diskanti.collector.scheduling.candidates import Candidates
from nova_diskanti.collector.scheduling.request import Request
from nova_diskanti.scheduler.tentative_plan import Pick

CONF = nova.conf.CONF


class ClaimRetries:
    """A claim refused as another scheduler took the capacity is retried without limit.

    Only a failure that nothing explains uses up one of ``claim_attempts``.
    """

    def __init__(self) -> None:
        self._refused: dict[Request, Sequence[Pick]] = {}
        self._failures: Counter[Request] = Counter()
        self._by_node: dict[Request, Counter[str]] = defaultdict(Counter)

    def failed(self, request: Request) -> None:
        self._failures[request] += 1

    def refused(self, request: Request, picks: Sequence[Pick]) -> None:
        """Note a claim that Placement refused. The next reading shows why."""
        self._refused[request] = picks

    def count_unexplained(self, candidates: Candidates) -> None:
        """Count as failed the refused claims that still fit their providers."""
        for request, picks in self._refused.items():
            if _still_fit(candidates, picks):
                self.failed(request)
                self._by_node[request].update({pick.node for pick in picks})
        self._refused.clear()

    def is_exhausted(self, request: Request) -> bool:
        return self._failures[request] >= CONF.diskanti.claim_attempts

    def barred(self) -> dict[Request, set[str]]:
        """Return the nodes that keep refusing claims that fit, as by max_unit."""
        return {
            request: {node for node, failures in nodes.items() if failures > 1}
            for request, nodes in self._by_node.items()
        }


def _still_fit(candidates: Candidates, picks: Sequence[Pick]) -> bool:
    providers = candidates.providers.copy()
    for pick in picks:
        try:
            if not providers.fits(pick.allocation):
                return False
        except KeyError:  # Placement no longer lists the provider at all.
            return False
        providers.book(pick.allocation)
    return True

"""Which requests are placed: each one that fits beside the earlier ones."""

import dataclasses
import math
from collections.abc import Callable

from nova_diskanti.engine.packing import reasons
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet, Spot
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Request


class Admission:
    """Decides on every request, and finds some packing of those it admits.

    Requests are tried a run at a time, all of them at first. A run that fits
    doubles the next one and a run that does not is halved, so only a request
    that fails by itself is refused. ``improve`` is the driver's search.
    """

    def __init__(
        self, fleet: Fleet, improve: Callable[[Incumbent], None], stop: Stop
    ) -> None:
        self.admitted: list[int] = []
        self.spots: list[Spot] = []
        self.refused: dict[int, str] = {}
        #: Whether every refusal is proven to be necessary.
        self.proven = True
        self._start = self._now = fleet
        self._improve = improve
        self._stop = stop

        queue = self._possible()
        run = len(queue)
        while queue:
            run = min(run, len(queue))
            fits = self._try(queue[:run])
            if fits:
                self.admitted += queue[:run]
                queue, run = queue[run:], run * 2
            elif run > 1:
                run //= 2
            else:
                queue = self._refuse(queue, proven=fits is not None)

    def _possible(self) -> list[int]:
        """Refuse what would not fit even by itself, and return the rest."""
        requests = self._start.problem.requests
        short = {r: reasons.shortage(self._start, r) for r in set(requests)}
        for index, request in enumerate(requests):
            if reason := short[request]:
                self.refused[index] = reason
        return [index for index in range(len(requests)) if index not in self.refused]

    def _try(self, run: list[int]) -> bool | None:
        """Place a run of requests, or say False if impossible and None if unsure."""
        encoding = Encoding(self._now, run)
        packing = first_fit(encoding.task)
        if packing.complete:
            spots = encoding.decode(packing.loads)
            self.spots += spots
            self._now = self._now.after(spots)
            return True

        # It may still fit if the earlier requests are laid out again.
        if self.admitted:
            if self._stop.expired:
                return None
            encoding = Encoding(self._start, self.admitted + run)
        task = encoding.task.free_of_cost()
        if volume_bound(task) == math.inf:
            return False
        best = Incumbent(task, first_fit(task))
        if not (best.settled or self._stop.expired):
            self._improve(best)
        if not best.packing.complete:
            return False if best.settled else None
        self.spots = encoding.decode(best.packing.loads)
        self._now = self._start.after(self.spots)
        return True

    def _refuse(self, queue: list[int], proven: bool) -> list[int]:
        """Refuse the first request and all that ask for more of the same."""
        requests = self._start.problem.requests
        first = requests[queue[0]]
        self.proven &= proven
        known: dict[Request, str] = {}
        for index in queue:
            request = requests[index]
            if request.flavor != first.flavor or request.count < first.count:
                continue
            if dataclasses.replace(request, count=first.count) == first:
                if request not in known:
                    known[request] = self._reason(request, proven)
                self.refused[index] = known[request]
        return [index for index in queue if index not in self.refused]

    def _reason(self, request: Request, proven: bool) -> str:
        reason = reasons.shortage(self._now, request) or reasons.drive_shortage(request)
        if self.admitted:
            reason = f"after earlier requests, {reason}"
        return reason if proven else f"{reason} (a longer search might make room)"

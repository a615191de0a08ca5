"""Which requests are placed: each one that fits beside the earlier ones."""

import dataclasses
import math
from collections.abc import Callable

from nova_diskanti.engine.packing import reasons
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Assignment, Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Request


class Admission:
    """Decides on every request, and finds some packing of those it admits.

    Requests are tried in chunks, all of them at first. After a chunk that fits, the
    next is twice as long; one that does not fit is halved. So a request is refused
    only when it fails as a chunk of one. ``improve`` is the driver's search.
    """

    def __init__(
        self, fleet: Fleet, improve: Callable[[Incumbent], None], stop: Stop
    ) -> None:
        self.admitted: list[int] = []
        self.assignments: list[Assignment] = []
        self.refused: dict[int, str] = {}
        #: Whether every refusal is proven to be necessary.
        self.proven = True
        self._initial = self._current = fleet
        self._improve = improve
        self._stop = stop
        self._first: tuple[list[int], Encoding] | None = None

        queue = self._refuse_impossible()
        chunk = len(queue)
        while queue:
            chunk = min(chunk, len(queue))
            fits = self._try_to_place(queue[:chunk])
            if fits:
                self.admitted += queue[:chunk]
                queue, chunk = queue[chunk:], chunk * 2
            elif chunk > 1:
                chunk //= 2
            else:
                queue = self._refuse(queue, proven=fits is not None)

    def encoding(self) -> Encoding:
        """Return the admitted requests as a task on the fleet as it was at first."""
        if self._first and self._first[0] == self.admitted:
            return self._first[1]
        return Encoding(self._initial, self.admitted)

    def _refuse_impossible(self) -> list[int]:
        """Refuse what would not fit even by itself, and return the rest."""
        requests = self._initial.problem.requests
        shortages = {r: reasons.shortage(self._initial, r) for r in set(requests)}
        for index, request in enumerate(requests):
            if reason := shortages[request]:
                self.refused[index] = reason
        return [index for index in range(len(requests)) if index not in self.refused]

    def _try_to_place(self, chunk: list[int]) -> bool | None:
        """Return True if the requests were placed, False if impossible, else None."""
        encoding = Encoding(self._current, chunk)
        if not self.admitted:
            self._first = chunk, encoding
        packing = first_fit(encoding.task)
        if packing.complete:
            assignments = encoding.decode(packing.loads)
            self.assignments += assignments
            self._current = self._current.after(assignments)
            return True

        # It may still fit if the earlier requests are laid out again.
        if self.admitted:
            if self._stop.expired:
                return None
            encoding = Encoding(self._initial, self.admitted + chunk)
        task = encoding.task.without_costs()
        if volume_bound(task) == math.inf:
            return False
        best = Incumbent(task, first_fit(task))
        if not (best.solved or self._stop.expired):
            self._improve(best)
        if not best.packing.complete:
            return False if best.solved else None
        self.assignments = encoding.decode(best.packing.loads)
        self._current = self._initial.after(self.assignments)
        return True

    def _refuse(self, queue: list[int], proven: bool) -> list[int]:
        """Refuse the first request and equal or larger ones; return the rest."""
        requests = self._initial.problem.requests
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
        shortage = reasons.shortage(self._current, request)
        reason = shortage or reasons.drive_shortage(self._current, request)
        if self.admitted:
            reason = f"after earlier requests, {reason}"
        return reason if proven else f"{reason} (a longer time limit might place it)"

"""A problem's requests a few at a time, as the scheduler service would get them."""

import dataclasses
import math
from collections.abc import Callable

from nova_diskanti.engine import plans
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.online.history import History
from nova_diskanti.engine.online.lookahead import Lookahead
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.search import Progress, Search
from nova_diskanti.engine.solve import run_driver
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Ledger, Placement, Plan, Problem, Unplaced, check
from nova_diskanti.model.check import as_instance

#: A batch may take this long even where that is more than its share of the time.
_BATCH_SECONDS = 2.0


def in_batches(
    problem: Problem,
    size: int,
    stop: Stop,
    *,
    driver: str = "comb",
    solver: str = "auto",
    seed: int = 0,
    catalog: Catalog | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Plan:
    """Place ``size`` requests at a time, knowing nothing of later ones.

    The running instances are the history so far. Requests that are still waiting
    at ``stop`` are placed by first fit, all together.
    """
    if size < 1:
        raise ValueError(f"a batch needs at least one request, not {size}")
    catalog = catalog or Catalog()
    ledger, lookahead = Ledger(problem), Lookahead()
    history = History(problem.flavors[i.flavor] for i in problem.instances)
    placements: list[Placement] = []
    unplaced: list[Unplaced] = []
    first, total, paid = 0, len(problem.requests), ledger.cost
    while first < total:
        requests = problem.requests[first : total if stop.expired else first + size]
        batches_left = math.ceil((total - first) / size)
        seconds = max(_BATCH_SECONDS, stop.remaining / batches_left)
        search = Search(stop.within(seconds, patience=1), seed, solver, catalog)
        found = lookahead.place(ledger, requests, history, driver, search)
        if found is None:
            batch = dataclasses.replace(ledger.remaining(), requests=requests)
            plan = run_driver(batch, driver, search)
            found = list(plan.placements)
            for placement in found:
                ledger.add(as_instance(batch, placement))
            unplaced += [Unplaced(first + u.request, u.reason) for u in plan.unplaced]
            on_progress(Progress(ledger.cost, paid))
        for placement in found:
            history.note(problem.flavors[requests[placement.request].flavor])
            index = first + placement.request
            placements.append(dataclasses.replace(placement, request=index))
        first += len(requests)

    encoding = Encoding(Fleet(problem), sorted({p.request for p in placements}))
    bound = encoding.total(encoding.task.round_up(volume_bound(encoding.task)))
    plan = plans.assemble(problem, placements, unplaced, ledger.cost, bound)
    check(problem, plan)
    return plan

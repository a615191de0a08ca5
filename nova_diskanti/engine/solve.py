"""The method: admit requests in order, then pack them at least cost with COMB."""

import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Iterator, Sequence

from nova_diskanti.engine import plans, plugins
from nova_diskanti.engine.comb import without_quotas
from nova_diskanti.engine.comb.steps import Round
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.packing.admission import Admission
from nova_diskanti.engine.packing.bounds import volume_bound
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.packing.task import HostLoad
from nova_diskanti.engine.search import Progress, Search
from nova_diskanti.engine.stop import Stop
from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model import Plan, Problem, Unplaced, check

LOG = logging.getLogger(__name__)


def solve(
    problem: Problem,
    stop: Stop,
    *,
    driver: str = "comb",
    solver: str = "auto",
    seed: int = 0,
    catalog: Catalog | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Plan:
    """Return the best valid plan that the driver finds before ``stop``.

    Pass the same ``catalog`` to every call, to list configurations only once.
    """
    search = Search(stop, seed, solver, catalog or Catalog(), on_progress)
    return run_driver(problem, driver, search)


def run_driver(problem: Problem, driver: str, search: Search) -> Plan:
    """Return a driver's plan, once it has passed the model's check."""
    if driver == "comb":
        plan = admit_and_pack(problem, search, comb)
    else:
        plan = plugins.find("driver", driver)().solve(problem, search)
    try:
        check(problem, plan)
    except InvalidPlan as error:
        raise InvalidPlan(
            f"driver {driver} made an invalid plan: {error}; report this as a bug"
        ) from None
    return plan


def comb(best: Incumbent, search: Search) -> None:
    """Improve packing and bound until they meet, or time or patience runs out.

    Each round repeats the same steps with higher limits. Every limit but the clock
    is a count, so a search that ends by itself gives the same plan each time.
    """
    if len(best.task.quotas) and not (best.solved or search.stop.expired):
        relaxed = without_quotas.Relaxation(best).best
        comb(relaxed, search.within(search.stop.remaining / 2, patience=1))
    columns: Sequence[HostLoad] = best.packing.loads
    unchanged = 0
    for effort in itertools.count(1):
        before = (best.packing.rank, best.bound)
        round_ = Round(best, search, effort, columns)
        for step in comb_steps(round_):
            if best.solved or search.stop.expired:
                return
            step()
            LOG.debug("%s: cost %s, bound %s", step.__name__, best.cost, best.bound)
        columns = round_.columns
        unchanged = unchanged + 1 if (best.packing.rank, best.bound) == before else 0
        if unchanged == search.stop.patience:
            return


def comb_steps(round_: Round) -> Iterator[Callable[[], None]]:
    """Yield the steps of one round, the cheapest first. Most searches end early."""
    yield round_.relax  # A bound, from treating the hosts of a class as one host.
    if round_.is_small:
        yield round_.list_configurations  # Of the classes that have few enough.
    if round_.is_too_large_for_one_lp:
        yield round_.generate_and_dive_in_parts
    else:
        yield round_.generate_columns  # The LP over configurations: the paper's F2.
        yield round_.dive  # A packing, from rounding that LP.
    yield round_.price  # A Lagrangian bound, from the LP's dual prices.
    if round_.is_small:
        # Packings from whole numbers of hosts. The second step also gives a bound.
        choose = [round_.suggest_hosts, round_.choose_hosts]
        dives = [round_.generate_columns, round_.dive] * 3
        yield from dives + choose if round_.hosts_specialize else choose + dives
    yield round_.repack  # Empty a few hosts, and pack their instances again.
    if round_.is_small:
        yield round_.solve_listed  # F2 on the listed classes, the others relaxed.
        yield round_.solve_comb  # F2 on the listed classes, F1 on the others.


def admit_and_pack(
    problem: Problem, search: Search, improve: Callable[[Incumbent, Search], None]
) -> Plan:
    """Return the cheapest packing that ``improve`` finds of the requests that fit."""
    started = time.monotonic()
    fleet = Fleet(problem)
    # Building and checking the plan takes a few times as long as that line did.
    seconds = search.stop.remaining - 5 * (time.monotonic() - started)
    search = search.within(seconds, search.stop.patience)

    # Admit each request that fits beside the earlier ones. The low patience keeps
    # one hard request from using all the time, and a tenth is left to lower the cost.
    brief = search.within(0.9 * seconds, patience=1)
    admission = Admission(fleet, lambda best: improve(best, brief), brief.stop)

    # Group hosts into classes and instances into kinds, and start from that packing.
    encoding = admission.encoding()

    def report(best: Incumbent) -> None:
        search.report(Progress(*map(encoding.total, (best.cost, best.bound))))

    best = Incumbent(encoding.task, encoding.encode(admission.assignments), report)
    best.raise_bound(volume_bound(encoding.task))
    if admission.admitted:
        improve(best, search)

    plan = plans.assemble(
        problem,
        fleet.placements(encoding.decode(best.packing.loads)),
        itertools.starmap(Unplaced, admission.refused.items()),
        encoding.total(best.cost),
        encoding.total(best.cost if best.solved else best.bound),
        refusals_proven=admission.proven,
    )
    return dataclasses.replace(plan, stats=best.stats)

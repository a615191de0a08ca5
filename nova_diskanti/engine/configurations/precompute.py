"""Filling the catalog ahead of time."""

from nova_diskanti.engine.configurations import listing
from nova_diskanti.engine.configurations.catalog import Catalog
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.stop import Stop
from nova_diskanti.model import Problem

_LIMIT = 200_000


def precompute(
    problem: Problem, catalog: Catalog, stop: Stop
) -> list[tuple[tuple[str, ...], int | None]]:
    """List the configurations of all flavors on each class of host, when empty.

    Return each class's hosts and its number of configurations, which is None
    where there are too many to list or ``stop`` came first.
    """
    fleet = Fleet(Problem(problem.flavors, problem.hosts))
    encoding = Encoding(fleet, ())
    task, result = encoding.task, []
    for cls, rows in enumerate(encoding.hosts()):
        most = task.classes.max_units[cls]
        found = listing.list_configurations(task, cls, most, _LIMIT, catalog, stop)
        names = tuple(fleet.names[row] for row in rows)
        result.append((names, None if found is None else len(found)))
    return result

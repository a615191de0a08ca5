"""Migrating given instances off one host, at the least cost."""

from collections.abc import Sequence

from nova_diskanti.engine.migration.batches import batch, request_for
from nova_diskanti.engine.migration.local_search import LocalSearch
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.search import Search
from nova_diskanti.engine.solve import run_driver
from nova_diskanti.model import Instance

OVER_BUDGET = "the limit on moves or on GB copied is reached"


def migrate(
    cloud: SimulatedCloud, instances: Sequence[Instance], search: Search
) -> dict[str, str]:
    """Migrate those that can be, displacing others. Return why the rest stay."""
    reasons = {i.name: why for i in instances if (why := cloud.migration_blocker(i))}
    leaving = cloud.movable(instances)
    places, short = plan_places(cloud, leaving, search)
    local_search = LocalSearch(cloud, search.stop)
    order = [*places, *short]
    for instance in order:
        length, place = len(cloud.moves), places.pop(instance, None)
        if place and (why := cloud.objection(instance, *place)):
            # Retry it last, so that it takes no place planned for another instance.
            short[instance] = why
            order.append(instance)
        elif place:
            cloud.move(instance, *place)
        elif not local_search.move_off(instance):
            reasons[instance.name] = cloud.with_zone(instance, short[instance])
        if not cloud.within_budget:
            cloud.undo(length)
            reasons[instance.name] = OVER_BUDGET
    return reasons


def plan_places(
    cloud: SimulatedCloud, instances: Sequence[Instance], search: Search
) -> tuple[dict[Instance, tuple[str, tuple[int, ...]]], dict[Instance, str]]:
    """Return a target and drives for each that fits, and why the others do not."""
    if not instances:
        return {}, {}
    targets = frozenset(cloud.targets) - {instances[0].host}
    problem = batch(cloud, map(request_for, instances), targets, instances)
    plan = run_driver(problem, "comb", search.within(0.7 * search.stop.remaining, 1))
    return (
        {instances[one.request]: (one.host, one.disks) for one in plan.placements},
        {
            instances[one.request]: one.reason.replace("requests", "moves")
            for one in plan.unplaced
        },
    )

"""Emptying many hosts at once: their instances are a batch for the others."""

import dataclasses
from collections import Counter, defaultdict

from nova_diskanti.engine.comb import split
from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud, request_for
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search
from nova_diskanti.model import Instance, Request

_Places = dict[Request, list[tuple[str, tuple[int, ...]]]]


def empty_hosts(cloud: SimulatedCloud, keep: frozenset[str], search: Search) -> bool:
    """Empty whole hosts onto those in ``keep``. Return whether all others emptied.

    No target is also a source, so the moves fit in any order. Those that save the
    most for each move come first.
    """
    leaving = [h for h, here in cloud.by_host.items() if here and h not in keep]
    instances = [instance for host in leaving for instance in cloud.on(host)]
    places = _places(cloud, instances, keep.intersection(cloud.targets), search)

    # If some instances got no place, keep the hosts that have most of those.
    wants = {host: Counter(map(request_for, cloud.on(host))) for host in leaving}
    short = Counter(map(request_for, instances))
    short -= Counter({request: len(found) for request, found in places.items()})
    while short:
        short -= wants.pop(max(wants, key=lambda host: (wants[host] & short).total()))

    order = sorted(wants, key=cloud.saving_per_move, reverse=True)
    return sum(_empty(cloud, host, places) for host in order) == len(leaving)


def _empty(cloud: SimulatedCloud, host: str, places: _Places) -> bool:
    """Move all of a host's instances, or none if ``Limits.apart`` forbids one."""
    length, taken = len(cloud.moves), []
    for instance in cloud.largest_first(cloud.on(host)):
        own = places[request_for(instance)]
        for index in reversed(range(len(own))):
            if not cloud.must_stay_apart(instance, own[index][0]):
                taken.append((own, own.pop(index)))
                cloud.move(instance, *taken[-1][1])
                break
        else:
            cloud.undo(length)
            for found, place in reversed(taken):
                found.append(place)
            return False
    return True


def _places(
    cloud: SimulatedCloud,
    instances: list[Instance],
    targets: frozenset[str],
    search: Search,
) -> _Places:
    """Return hosts and drives for as many of the instances as fit, the best last."""
    places: _Places = defaultdict(list)
    wanted = Counter(map(request_for, cloud.largest_first(instances)))
    if not (wanted and targets):
        return places
    requests = [dataclasses.replace(r, count=count) for r, count in wanted.items()]
    fleet = Fleet(cloud.batch(requests, targets))
    encoding = Encoding(fleet, range(len(requests)))
    task = encoding.task
    best = Incumbent(task, first_fit(task))
    if not best.solved and len(task.usable) > 2 * split.PART_CLASSES:
        split.improve_in_parts(best, search, steps=40)
    elif not best.solved and len(task.usable):
        best.offer(pack(best.packing, task, search, dives=3).loads)

    asked = list(wanted)
    assignments = encoding.decode(best.packing.loads)
    for request, row, disks in sorted(assignments, key=lambda s: -fleet.cost[s.host]):
        places[asked[request]].append((fleet.names[row], disks))
    return places

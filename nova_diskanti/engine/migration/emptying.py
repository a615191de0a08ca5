"""Emptying many hosts at once: their instances are a batch for the others."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable

from nova_diskanti.engine.comb import split
from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.migration.batches import batch, request_for
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search
from nova_diskanti.model import Instance, Request

_Place = tuple[str, tuple[int, ...]]
_Places = dict[Request, list[_Place]]


def empty_hosts(cloud: SimulatedCloud, keep: frozenset[str], search: Search) -> bool:
    """Empty whole hosts onto those in ``keep``. Return whether all others emptied.

    No target is also a source, so the moves fit in any order, unless one waits for a
    member of its group to leave a rack. Those that save the most for each move come
    first.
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
    while order:
        left = [host for host in order if not _empty(cloud, host, places)]
        order = left if cloud.wide_groups and len(left) < len(order) else []
    return not any(cloud.by_host[host] for host in leaving)


def _empty(cloud: SimulatedCloud, host: str, places: _Places) -> bool:
    """Move all of a host's instances, or none if one may not join another there."""
    length, taken = len(cloud.moves), []
    for instance in cloud.largest_first(cloud.on(host)):
        own = places[request_for(instance)]
        for index in _best_first(cloud, instance, own):
            if cloud.fits_but_for_drives(instance, own[index][0]):
                taken.append((own, own.pop(index)))
                cloud.move(instance, *taken[-1][1])
                break
        else:
            cloud.undo(length)
            for found, place in reversed(taken):
                found.append(place)
            return False
    return True


def _best_first(
    cloud: SimulatedCloud, instance: Instance, places: list[_Place]
) -> Iterable[int]:
    """A member takes a place in its own rack first, which no other member can take."""
    order, hosts = reversed(range(len(places))), cloud.problem.hosts
    if (group := cloud.wide_groups.get(instance.group or "")) is None:
        return order
    own = group.domain(hosts[instance.host])
    return sorted(order, key=lambda k: group.domain(hosts[places[k][0]]) != own)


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
    fleet = Fleet(batch(cloud, requests, targets, instances))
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

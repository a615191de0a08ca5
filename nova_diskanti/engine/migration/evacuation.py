"""Emptying many hosts at once: their instances are a batch for the others."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from nova_diskanti.engine.comb import split
from nova_diskanti.engine.comb.dive import pack
from nova_diskanti.engine.migration.layout import Layout
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.first_fit import first_fit
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent
from nova_diskanti.engine.search import Search
from nova_diskanti.model import Instance, Request

_Places = dict[Request, list[tuple[str, tuple[int, ...]]]]


def evacuate(layout: Layout, keep: Collection[str], search: Search) -> bool:
    """Empty whole hosts onto those in ``keep``. Return whether all others emptied.

    No target is also a source, so the moves fit in any order. Those that save the
    most for each move come first.
    """
    leaving = [host for host, here in layout.on.items() if here and host not in keep]
    instances = [instance for host in leaving for instance in layout.on[host].values()]
    places = _places(
        layout, instances, [h for h in layout.targets if h in keep], search
    )

    # Where places are short, keep the few hosts that account for the shortage.
    wants = {host: Counter(map(_request, layout.on[host].values())) for host in leaving}
    short = Counter(map(_request, instances))
    short -= Counter({request: len(found) for request, found in places.items()})
    while short:
        short -= wants.pop(max(wants, key=lambda host: (wants[host] & short).total()))

    hosts = layout.problem.hosts
    emptied = [
        _empty(layout, host, places)
        for host in sorted(wants, key=lambda h: -hosts[h].cost / len(layout.on[h]))
    ]
    return sum(emptied) == len(leaving)


def _empty(layout: Layout, host: str, places: _Places) -> bool:
    """Move all of a host's instances, or none if one clashes at each of its places."""
    length, taken = len(layout.moves), []
    for instance in layout.largest_first(layout.on[host].values()):
        own = places[_request(instance)]
        for index in reversed(range(len(own))):
            if not layout.clashes(instance, own[index][0]):
                taken.append((own, own.pop(index)))
                layout.move(instance, *taken[-1][1])
                break
        else:
            layout.undo(length)
            for found, place in reversed(taken):
                found.append(place)
            return False
    return True


def _request(instance: Instance) -> Request:
    return Request(instance.flavor, 1, instance.group, instance.hosts)


def _places(
    layout: Layout, instances: Iterable[Instance], targets: list[str], search: Search
) -> _Places:
    """Return hosts and drives for as many of the instances as fit, the best last."""
    places: _Places = defaultdict(list)
    wanted = Counter(map(_request, layout.largest_first(instances)))
    if not (wanted and targets):
        return places
    room = layout.room(targets)
    requests = tuple(
        dataclasses.replace(r, count=count, hosts=r.hosts and r.hosts & {*room.hosts})
        for r, count in wanted.items()
    )
    fleet = Fleet(dataclasses.replace(room, requests=requests))
    encoding = Encoding(fleet, range(len(requests)))
    task = encoding.task
    best = Incumbent(task, first_fit(task))
    if not best.settled and len(task.usable) > 2 * split.PART_CLASSES:
        split.improve_in_parts(best, search, steps=40)
    elif not best.settled and len(task.usable):
        best.offer(pack(best.packing, task, search, dives=3).loads)

    asked = list(wanted)
    spots = encoding.decode(best.packing.loads)
    for request, row, disks in sorted(spots, key=lambda s: -fleet.cost[s.host]):
        places[asked[request]].append((fleet.names[row], disks))
    return places

"""How many more of each flavor fit, each flavor alone, and what stops the next."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Bools, falling
from nova_diskanti.engine.capacity import copies
from nova_diskanti.engine.packing.drives import MANY
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.model import Flavor, Problem, Request

DISABLED = "disabled"
NOT_PERMITTED = "not_permitted"
DRIVE_COUNT = "drive_count"
DRIVE_SPACE = "drive_space"


@dataclass(frozen=True)
class Room:
    """``fit`` more instances do fit, on ``hosts`` hosts, and no more than ``at_most``.

    ``limits`` counts the hosts by what keeps one more off each: a resource, or a
    name of this module. ``first`` is the commonest among the hosts that could hold
    the flavor if they were empty, or failing those, among the enabled ones.
    """

    flavor: str
    fit: int
    at_most: int
    hosts: int
    first: str | None
    limits: Mapping[str, int]


def capacity(problem: Problem) -> list[Room]:
    """Return the room for each flavor that needs anything. Requests play no part."""
    now, empty = Fleet(problem), Fleet(Problem(problem.flavors, problem.hosts))
    now.drives, empty.drives = falling(now.drives), falling(empty.drives)
    return [
        _room(now, empty, flavor)
        for flavor in problem.flavors.values()
        if any(flavor.amounts.values()) or any(flavor.disks_gb)
    ]


def _room(now: Fleet, empty: Fleet, flavor: Flavor) -> Room:
    sizes = sorted(flavor.disks_gb, reverse=True)
    # A closed drive has a size of 0.
    usable = (empty.drives >= min([1, *sizes])).sum(axis=1)
    allows = {
        DISABLED: now.enabled * MANY,
        NOT_PERMITTED: now.permitted(Request(flavor.name)) * MANY,
        DRIVE_COUNT: (usable >= len(sizes)) * MANY,
    }
    for name, amount in flavor.amounts.items():
        free = now.free[:, now.resources.index(name)]
        allows[name] = free.clip(0) // amount if amount else (free >= 0) * MANY
    wanted = np.min(list(allows.values()), axis=0)
    allows[DRIVE_SPACE], at_most = copies.fitting(sizes, now.drives, wanted)

    fit, names = allows[DRIVE_SPACE], list(allows)
    limit = np.argmin(list(allows.values()), axis=0)

    def tally(hosts: Bools) -> dict[str, int]:
        counts = np.bincount(limit[hosts], minlength=len(names))
        order = np.argsort(-counts, kind="stable")
        return {names[k]: int(counts[k]) for k in order if counts[k]}

    permitted = now.permitted(Request(flavor.name))
    suited = permitted & (empty.free >= now.need(flavor)).all(axis=1)
    suited &= copies.fitting(sizes, empty.drives, suited * 1)[0] > 0
    limits = tally(np.ones(len(fit), bool))
    first = next(
        iter(tally(suited) or tally(permitted) or tally(now.enabled) or limits), None
    )
    return Room(
        flavor.name,
        int(fit.sum()),
        int(at_most.sum()),
        int((fit > 0).sum()),
        first,
        limits,
    )

"""How many more of each flavor fit, each flavor alone, and what limits them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nova_diskanti.engine.arrays import Bools, Ints
from nova_diskanti.engine.capacity.drive_capacity import instances_that_fit
from nova_diskanti.engine.packing import tags
from nova_diskanti.engine.packing.drives import UNLIMITED
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.model import Flavor, Problem, Request

DISABLED = "disabled"
NOT_PERMITTED = "not_permitted"
DRIVE_COUNT = "drive_count"
DRIVE_SPACE = "drive_space"
#: Followed by the name of the class.
DRIVE_CLASS = "drive_class:"
DEDICATED = "dedicated_drive"


@dataclass(frozen=True)
class FlavorCapacity:
    """``fit`` more instances do fit, on ``hosts`` hosts, and no more than ``at_most``.

    ``limits`` counts the hosts by what each runs out of: a resource, or a
    constant of this module. ``first`` is the commonest among the hosts that could hold
    the flavor if they were empty, or failing those, among the enabled ones.
    """

    flavor: str
    fit: int
    at_most: int
    hosts: int
    first: str | None
    limits: Mapping[str, int]


def capacity(problem: Problem) -> list[FlavorCapacity]:
    """Return the capacity for each flavor that needs anything, ignoring requests."""
    now, empty = Fleet(problem), Fleet(Problem(problem.flavors, problem.hosts))
    return [
        _flavor_capacity(now, empty, flavor)
        for flavor in problem.flavors.values()
        if any(flavor.amounts.values()) or any(flavor.disks_gb)
    ]


def _flavor_capacity(now: Fleet, empty: Fleet, flavor: Flavor) -> FlavorCapacity:
    sizes, disks = flavor.disks_gb, now.disks[flavor.name]
    # A closed drive has a size of 0.
    usable = (empty.drives >= min([1, *sizes])).sum(axis=1)
    permitted = now.permitted(Request(flavor.name))
    allows = {
        DISABLED: now.enabled * UNLIMITED,
        NOT_PERMITTED: permitted * UNLIMITED,
        DRIVE_COUNT: (usable >= len(sizes)) * UNLIMITED,
    }
    for name, amount in flavor.amounts.items():
        free = now.free[:, now.resources.index(name)]
        allows[name] = free.clip(0) // amount if amount else (free >= 0) * UNLIMITED
    wanted = np.min(list(allows.values()), axis=0)
    fit, at_most = instances_that_fit(disks, now.usable_gb, now.tags, wanted)
    allows |= _drive_limits(now, disks, wanted, fit)

    names = list(allows)
    limit = np.argmin(list(allows.values()), axis=0)

    def count_by_limit(hosts: Bools) -> dict[str, int]:
        counts = np.bincount(limit[hosts], minlength=len(names))
        order = np.argsort(-counts, kind="stable")
        return {names[k]: int(counts[k]) for k in order if counts[k]}

    suited = permitted & (empty.free >= now.need(flavor)).all(axis=1)
    suited &= instances_that_fit(disks, empty.drives, empty.tags, suited * 1)[0] > 0
    limits = count_by_limit(np.ones(len(fit), bool))
    counts = map(count_by_limit, (suited, permitted, now.enabled))
    first = next(iter(next(filter(None, counts), limits)), None)
    total, most, hosts = int(fit.sum()), int(at_most.sum()), int((fit > 0).sum())
    return FlavorCapacity(flavor.name, total, most, hosts, first, limits)


def _drive_limits(
    fleet: Fleet, disks: Sequence[tags.TaggedDisk], wanted: Ints, fit: Ints
) -> dict[str, Ints]:
    """Return what each class allows, then all drives, then dedication: ``fit``."""
    shared = [disk._replace(tag=disk.tag & ~tags.EMPTY) for disk in disks]

    def without_dedication(some: Sequence[tags.TaggedDisk]) -> Ints:
        found, _ = instances_that_fit(some, fleet.drives, fleet.tags, wanted)
        return np.maximum(found, fit)

    limits = {
        f"{DRIVE_CLASS}{fleet.drive_classes[tag // 2]}": without_dedication(
            [disk for disk in shared if disk.tag == tag]
        )
        for tag in tags.asked([(tuple(shared),)])[1:]
    }
    if fleet.dedicated.any() or any(disk.dedicated for disk in disks):
        return limits | {DRIVE_SPACE: without_dedication(shared), DEDICATED: fit}
    return limits | {DRIVE_SPACE: fit}

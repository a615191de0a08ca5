"""Moving disks to other drives of their host."""

from collections.abc import Mapping

from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.model import Instance
from nova_diskanti.model.spread import match

_Layout = tuple[int, ...]


def move_off_drive(cloud: SimulatedCloud, instance: Instance, drained: int) -> None:
    """If it fits, move an instance off a drive, changing the fewest of its disks."""
    if not cloud.may_change_drives(instance):
        return
    length, layout = len(cloud.moves), _layout(cloud, instance, drained)
    if layout is None or rearrange(cloud, {instance: layout}):
        cloud.undo(length)


def _layout(cloud: SimulatedCloud, instance: Instance, drained: int) -> _Layout | None:
    disks = cloud.problem.flavors[instance.flavor].disks
    with cloud.without([instance]):
        drives = cloud.ledger.drives_of(instance.host)
    # The disks that may remain come first, so they change only where they must.
    order = sorted(range(len(disks)), key=lambda k: instance.disks[k] == drained)
    options = []
    for k in order:
        now = instance.disks[k]
        others = [d for d in range(len(drives)) if d not in (now, drained)]
        others = [d for d in others if drives[d].takes(disks[k])]
        others.sort(key=lambda d: (d in instance.disks, -drives[d].free_gb))
        unused = [drives[d] for d in others if d not in instance.disks]
        for best in cloud.ledger.choose([disks[k]], unused) or ():
            others.insert(0, others.pop(best))
        options.append(others if now == drained else [now, *others])
    if (chosen := match(options)) is None:
        return None
    return tuple(drive for _, drive in sorted(zip(order, chosen, strict=True)))


def rearrange(
    cloud: SimulatedCloud, layouts: Mapping[Instance, _Layout]
) -> dict[Instance, _Layout]:
    """Move instances to these layouts. Return those for which no order was found.

    An instance takes one move where it can. It takes more where one of its disks must
    leave a drive before another disk fits there.
    """
    waiting = dict(layouts)
    while waiting:
        now = {one: cloud.by_host[one.host][one.name] for one in waiting}
        steps = {one: _next_layout(cloud, now[one], to) for one, to in waiting.items()}
        possible = [
            one for one in waiting if cloud.allows(now[one], one.host, steps[one])
        ]
        if not possible:
            break
        one = min(possible, key=lambda one: steps[one] != waiting[one])
        cloud.move(now[one], one.host, steps[one])
        if steps[one] == waiting[one]:
            del waiting[one]
    return waiting


def _next_layout(cloud: SimulatedCloud, instance: Instance, goal: _Layout) -> _Layout:
    """Return the layout once each disk that can reach its goal now has done so."""
    disks = cloud.problem.flavors[instance.flavor].disks
    moving = {
        k
        for k, disk in enumerate(disks)
        if cloud.ledger.drive(instance.host, goal[k]).takes(disk)
    }
    while True:
        held = {now for k, now in enumerate(instance.disks) if k not in moving}
        if not (blocked := {k for k in moving if goal[k] in held}):
            break
        moving -= blocked
    return tuple(goal[k] if k in moving else d for k, d in enumerate(instance.disks))


def shortage(cloud: SimulatedCloud, instance: Instance, drained: int) -> str:
    """Return why an instance's disk on a drive fits on no other drive of its host."""
    disk = cloud.problem.flavors[instance.flavor].disks[instance.disks.index(drained)]
    drives = cloud.ledger.drives_of(instance.host)
    del drives[drained]
    of_class = f" of class {disk.drive_class}" if disk.drive_class else ""
    lacks = f"its host has no other drive{of_class}"
    drives = [one for one in drives if disk.drive_class in (None, one.drive_class)]
    if not drives:
        return lacks
    lacks += f" with {disk.gb} GB free"
    drives = [one for one in drives if one.free_gb >= disk.gb]
    if not drives:
        return lacks
    if any(one.takes(disk) for one in drives):
        return f"{lacks} that keeps its disks on different drives"
    if disk.dedicated:
        return f"{lacks} that is unused, as its dedicated disk needs"
    return f"{lacks} that is not dedicated to another disk"

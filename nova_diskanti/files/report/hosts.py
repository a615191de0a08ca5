"""Each host with what it holds, once a plan is carried out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import os_resource_classes as orc

from nova_diskanti.files.text import on_drives
from nova_diskanti.model import Consolidation, Flavor, Host, Plan, Problem
from nova_diskanti.model.placeholder_drive import has_placeholder_drive

#: The four views of a host's use, as in the paper's figures 1 to 3.
VIEWS = ("vCPU", "RAM", "Drives used", "Drive space")


class Use(NamedTuple):
    used: int
    size: int

    @property
    def share(self) -> float:
        return self.used / self.size

    @property
    def over(self) -> bool:
        return self.used > self.size


def total(uses: Iterable[Use]) -> Use:
    """Add up the uses of those that have any of the resource."""
    real = [use for use in uses if use.size]
    return Use(sum(use.used for use in real), sum(use.size for use in real))


class ShownInstance(NamedTuple):
    """An instance on one host. ``state`` is also its class in the style sheet."""

    name: str
    flavor: Flavor
    disks: tuple[int, ...]
    state: Literal["kept", "new", "held", "gone"] = "kept"
    note: str = ""
    #: The drives that keep their disk, where its others move within the host.
    unchanged: frozenset[int] = frozenset()

    def drives_and_sizes(self) -> Iterable[tuple[int, int]]:
        return zip(self.disks, self.flavor.disks_gb, strict=True)


@dataclass
class HostUsage:
    """A host, its instances afterwards, and those that left it."""

    host: Host
    before: int = 0
    instances: list[ShownInstance] = field(default_factory=list)
    gone: list[ShownInstance] = field(default_factory=list)

    @property
    def in_use(self) -> bool:
        return bool(self.instances) or self.host.occupied

    @property
    def was_in_use(self) -> bool:
        return bool(self.before) or self.host.occupied

    @property
    def rank(self) -> tuple[bool, ...]:
        """Sorts first the hosts over capacity, then changed, then blocked."""
        states = {instance.state for instance in self.instances + self.gone}
        changed = bool(states & {"new", "gone"})
        return not self.excess, not changed, "held" not in states, not self.in_use

    @cached_property
    def reports_no_drives(self) -> bool:
        """Whether it reports no drives, so that only its total of disk is known."""
        return has_placeholder_drive(self.host)

    @cached_property
    def amounts(self) -> dict[str, Use]:
        sizes = self.host.amounts
        used = Counter(dict.fromkeys(sizes, 0))
        for instance in self.instances:
            used.update(instance.flavor.amounts)
        return {name: Use(n, sizes.get(name, 0)) for name, n in used.items()}

    @cached_property
    def drives(self) -> list[Use]:
        if self.reports_no_drives:
            return []
        used = [0] * len(self.host.disks_gb)
        for instance in self.instances:
            for drive, size in instance.drives_and_sizes():
                used[drive] += size
        return list(map(Use, used, self.host.disks_gb))

    @cached_property
    def dedicated(self) -> frozenset[int]:
        """The drives that hold a dedicated disk."""
        listed = (one.disks[k] for one in self.instances for k in one.flavor.dedicated)
        return self.host.dedicated_drives.union(listed)

    @property
    def space(self) -> Use:
        if not self.reports_no_drives:
            return total(self.drives)
        used = sum(sum(instance.flavor.disks_gb) for instance in self.instances)
        return Use(used, self.host.resources.get(orc.DISK_GB, 0))

    @cached_property
    def views(self) -> tuple[Use, ...]:
        """Its use by each of ``VIEWS``. A drive of size 0 counts in none."""
        touched = (Use(int(d.used > 0), 1) for d in self.drives if d.size)
        amounts = self.amounts
        return amounts["vcpus"], amounts["ram_mb"], total(touched), self.space

    @cached_property
    def excess(self) -> dict[str, Use]:
        """What it has too little of. A drive of size 0 is closed, not too small."""
        named = self.host.drive_name
        drives = {f"drive {named(k)}": u for k, u in enumerate(self.drives) if u.size}
        return {name: use for name, use in (self.amounts | drives).items() if use.over}


def running(problem: Problem) -> list[HostUsage]:
    return list(_usages(problem).values())


def placed(problem: Problem, plan: Plan) -> list[HostUsage]:
    usages = _usages(problem)
    for new in plan.placements:
        flavor = problem.flavors[problem.requests[new.request].flavor]
        instance = ShownInstance(new.instance, flavor, new.disks, "new", "new")
        usages[new.host].instances.append(instance)
    return list(usages.values())


def moved(
    problem: Problem, plan: Consolidation, called: Mapping[str, str]
) -> list[HostUsage]:
    """Return the hosts after the moves, leaving out intermediate targets."""
    usages = _usages(problem)
    last = {move.instance: move for move in plan.moves}
    held = {stay.instance: stay.reason for stay in plan.stays}
    arrivals = []
    for name, usage in usages.items():
        instances, usage.instances = usage.instances, []
        for instance in instances:
            move, why = last.get(instance.name), held.get(instance.name)
            shown = instance._replace(name=called[instance.name])
            if move and move.target == name:
                shown = _with_drives(shown, usage.host, move.disks)
            elif move:
                gone = shown._replace(state="gone", note=f"to {move.target}")
                new = shown._replace(disks=move.disks, state="new", note=f"from {name}")
                usage.gone.append(gone)
                arrivals.append((move.target, new))
                continue
            if why:
                shown = shown._replace(state="held", note=f"stays: {why}")
            usage.instances.append(shown)
    for target, instance in arrivals:
        usages[target].instances.append(instance)
    return list(usages.values())


def _with_drives(
    one: ShownInstance, host: Host, disks: tuple[int, ...]
) -> ShownInstance:
    """Return an instance that ends on the host where it began."""
    if disks == one.disks:
        return one
    kept = frozenset(
        new for old, new in zip(one.disks, disks, strict=True) if old == new
    )
    note = f"moved {on_drives(one.flavor, host, disks, one.disks)}"
    return one._replace(disks=disks, state="new", note=note, unchanged=kept)


def _usages(problem: Problem) -> dict[str, HostUsage]:
    usages = {name: HostUsage(host) for name, host in problem.hosts.items()}
    for instance in problem.instances:
        usage, flavor = usages[instance.host], problem.flavors[instance.flavor]
        usage.instances.append(ShownInstance(instance.name, flavor, instance.disks))
        usage.before += 1
    return usages

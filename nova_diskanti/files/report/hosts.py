"""Each host with what it holds, once a plan is carried out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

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


class Guest(NamedTuple):
    """An instance on one host. ``state`` is also its class in the style sheet."""

    name: str
    flavor: Flavor
    disks: tuple[int, ...]
    state: Literal["kept", "new", "held", "gone"] = "kept"
    note: str = ""


@dataclass
class Load:
    """A host, its instances afterwards, and those that left it."""

    host: Host
    before: int = 0
    guests: list[Guest] = field(default_factory=list)
    gone: list[Guest] = field(default_factory=list)

    @property
    def in_use(self) -> bool:
        return bool(self.guests) or self.host.occupied

    @property
    def was_in_use(self) -> bool:
        return bool(self.before) or self.host.occupied

    @property
    def rank(self) -> tuple[bool, ...]:
        """Sorts first the hosts over capacity, then changed, then kept on."""
        states = {guest.state for guest in self.guests + self.gone}
        changed = bool(states & {"new", "gone"})
        return not self.excess, not changed, "held" not in states, not self.in_use

    @cached_property
    def pooled(self) -> bool:
        """Whether it reports no drives, so that only its total of disk is known."""
        return has_placeholder_drive(self.host)

    @cached_property
    def amounts(self) -> dict[str, Use]:
        sizes = self.host.amounts
        used = Counter(dict.fromkeys(sizes, 0))
        for guest in self.guests:
            used.update(guest.flavor.amounts)
        return {name: Use(n, sizes.get(name, 0)) for name, n in used.items()}

    @cached_property
    def drives(self) -> list[Use]:
        if self.pooled:
            return []
        used = [0] * len(self.host.disks_gb)
        for guest in self.guests:
            for drive, size in zip(guest.disks, guest.flavor.disks_gb, strict=True):
                used[drive] += size
        return list(map(Use, used, self.host.disks_gb))

    @property
    def space(self) -> Use:
        if not self.pooled:
            return total(self.drives)
        used = sum(sum(guest.flavor.disks_gb) for guest in self.guests)
        return Use(used, self.host.resources.get("DISK_GB", 0))

    @cached_property
    def views(self) -> tuple[Use, ...]:
        """Its use by each of ``VIEWS``. A drive of size 0 counts in none."""
        touched = (Use(int(d.used > 0), 1) for d in self.drives if d.size)
        amounts = self.amounts
        return amounts["vcpus"], amounts["ram_mb"], total(touched), self.space

    @cached_property
    def excess(self) -> dict[str, Use]:
        """What it has too little of. A drive of size 0 is closed, not too small."""
        drives = {f"drive {k}": use for k, use in enumerate(self.drives) if use.size}
        return {name: use for name, use in (self.amounts | drives).items() if use.over}


def running(problem: Problem) -> list[Load]:
    return list(_loads(problem).values())


def placed(problem: Problem, plan: Plan) -> list[Load]:
    loads = _loads(problem)
    for new in plan.placements:
        flavor = problem.flavors[problem.requests[new.request].flavor]
        guest = Guest(new.instance, flavor, new.disks, "new", "new")
        loads[new.host].guests.append(guest)
    return list(loads.values())


def moved(
    problem: Problem, plan: Consolidation, called: Mapping[str, str]
) -> list[Load]:
    """An instance that moves twice is shown only where it starts and ends."""
    loads = _loads(problem)
    last = {move.instance: move for move in plan.moves}
    held = {stay.instance: stay.reason for stay in plan.stays}
    arrivals = []
    for name, load in loads.items():
        guests, load.guests = load.guests, []
        for guest in guests:
            move, why = last.get(guest.name), held.get(guest.name)
            guest = guest._replace(name=called[guest.name])
            if move:
                load.gone.append(guest._replace(state="gone", note=f"to {move.target}"))
                new = guest._replace(disks=move.disks, state="new", note=f"from {name}")
                arrivals.append((move.target, new))
            elif why:
                load.guests.append(guest._replace(state="held", note=f"stays: {why}"))
            else:
                load.guests.append(guest)
    for target, guest in arrivals:
        loads[target].guests.append(guest)
    return list(loads.values())


def _loads(problem: Problem) -> dict[str, Load]:
    loads = {name: Load(host) for name, host in problem.hosts.items()}
    for instance in problem.instances:
        load, flavor = loads[instance.host], problem.flavors[instance.flavor]
        load.guests.append(Guest(instance.name, flavor, instance.disks))
        load.before += 1
    return loads

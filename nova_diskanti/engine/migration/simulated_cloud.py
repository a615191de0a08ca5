"""A model of the cloud on which moves are tried and undone."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from nova_diskanti.engine.arrays import Floats
from nova_diskanti.engine.migration.volumes import Volumes
from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model import (
    Across,
    Instance,
    Ledger,
    Limits,
    Move,
    Policy,
    Problem,
)
from nova_diskanti.model.moves import copied_gb, kept_free

#: Cost plus ``min_gain`` for each move, then moves, then GB. Lower is better.
Rank = tuple[float, int, int]


class SimulatedCloud:
    """The ledger checks every move, so ``moves`` is always a valid plan."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.limits = problem, limits
        self.ledger = Ledger(problem)
        self.cost = self.ledger.cost
        self.moves: list[Move] = []
        self.copied_gb = 0
        #: The hosts in scope, and what is on each.
        self.by_host: dict[str, dict[str, Instance]] = {
            host: {}
            for host in problem.hosts
            if limits.scope is None or host in limits.scope
        }
        for instance in problem.instances:
            if instance.host in self.by_host:
                self.by_host[instance.host][instance.name] = instance
        self.targets = [host for host in self.by_host if problem.hosts[host].enabled]
        #: For each instance that has any, those that it may not join on a host.
        self.apart: dict[str, set[str]] = {}
        for one, other in limits.apart:
            self.apart.setdefault(one, set()).add(other)
            self.apart.setdefault(other, set()).add(one)
        self._before: list[tuple[Instance, float, int]] = []
        self.volumes = Volumes(problem)
        self.capacity = {
            h: self.volumes.capacity(problem.hosts[h]) for h in self.by_host
        }
        #: The groups that are kept apart across racks or zones.
        self.wide_groups = {
            name: group
            for name, group in problem.groups.items()
            if group.across is not Across.HOST and group.policy is Policy.ANTI_AFFINITY
        }
        self._zones_of = functools.cache(self._zones)
        #: The hosts in scope of each zone that no instance may leave, if there are two.
        self.closed_zones = self._closed_zones()
        self._allowed_shortfall = None
        if limits.headroom or limits.spare_hosts:
            self._allowed_shortfall = self._shortfall()
            self._allowed_shortfall[0, : self.volumes.gb + 1] = 0

    def _zones(self, hosts: frozenset[str] | None) -> set[str | None]:
        known = self.problem.hosts
        return {
            known[h].zone for h in (known if hosts is None else hosts & known.keys())
        }

    def stays_in_zone(self, instance: Instance) -> bool:
        """Return whether there are other zones, and it may go to none of them."""
        zone = self.problem.hosts[instance.host].zone
        return len(self._zones_of(None)) > 1 and self._zones_of(instance.hosts) <= {
            zone
        }

    def _closed_zones(self) -> list[list[str]]:
        zones = defaultdict(list)
        for host in self.by_host:
            zones[self.problem.hosts[host].zone].append(host)
        if len(zones) < 2:
            return []
        return [
            hosts
            for hosts in zones.values()
            if all(
                self.stays_in_zone(i) for h in hosts for i in self.movable(self.on(h))
            )
        ]

    def with_zone(self, instance: Instance, reason: str) -> str:
        """Add to the reason that an instance stays the zone that it is held to."""
        zone = self.problem.hosts[instance.host].zone
        if zone is None or not instance.hosts or not self.stays_in_zone(instance):
            return reason
        return f"{reason} (it may not leave zone {zone})"

    def on(self, host: str) -> Iterable[Instance]:
        return self.by_host[host].values()

    def load(self, host: str) -> Floats:
        return self.volumes.load(self.on(host))

    def gb(self, instance: Instance) -> int:
        return sum(self.problem.flavors[instance.flavor].disks_gb)

    def largest_first(self, instances: Iterable[Instance]) -> list[Instance]:
        def size(instance: Instance) -> tuple[int, int, int, str]:
            flavor = self.problem.flavors[instance.flavor]
            return -flavor.vcpus, -flavor.ram_mb, -self.gb(instance), instance.name

        return sorted(instances, key=size)

    def migration_blocker(self, instance: Instance) -> str | None:
        """Return why an instance may not move, or None if it may."""
        if not instance.movable:
            return instance.why or "it is not movable"
        if instance.why and instance.hosts == frozenset():
            return instance.why
        group = self.problem.groups.get(instance.group or "")
        if group and group.policy is Policy.AFFINITY:
            return f"a move would split affinity group {group.name}"
        if instance.hosts is None or not instance.hosts <= {instance.host}:
            return None
        return self.with_zone(instance, "no other host may take it")

    def may_change_drives(self, instance: Instance) -> bool:
        allowed = self.limits.drive_moves
        return instance.movable and (allowed is None or instance.name in allowed)

    def movable(self, instances: Iterable[Instance]) -> list[Instance]:
        return [one for one in instances if not self.migration_blocker(one)]

    def can_be_emptied(self, host: str) -> bool:
        blockers = map(self.migration_blocker, self.on(host))
        return not (self.problem.hosts[host].occupied or any(blockers))

    def saving_per_move(self, host: str) -> float:
        return self.problem.hosts[host].cost / len(self.by_host[host])

    def fit(self, instance: Instance, host: str) -> tuple[int, ...] | None:
        """Return drives for an instance on another host, if it fits."""
        flavor = self.problem.flavors[instance.flavor]
        if flavor.vcpus > self.ledger.free[host]["vcpus"]:
            return None
        if not self.fits_but_for_drives(instance, host):
            return None
        return self.ledger.drives_for(instance.flavor, host)

    def fits_but_for_drives(self, instance: Instance, host: str) -> bool:
        return not (
            host == instance.host
            or self.ledger.target_objection(instance, host)
            or self.must_stay_apart(instance, host)
        )

    def allows(self, instance: Instance, host: str, disks: tuple[int, ...]) -> bool:
        return not self.objection(instance, host, disks)

    def objection(
        self, instance: Instance, host: str, disks: tuple[int, ...]
    ) -> str | None:
        why = self._limits_objection(instance, host)
        return why or self.ledger.move_objection(instance, host, disks)

    def _limits_objection(self, instance: Instance, host: str) -> str | None:
        if host == instance.host:
            return (
                None if self.may_change_drives(instance) else "it may not change drives"
            )
        if self.must_stay_apart(instance, host):
            return "it must stay apart from an instance on each host it fits"
        return None

    def must_stay_apart(self, instance: Instance, host: str) -> bool:
        others = self.apart.get(instance.name)
        return bool(others and not others.isdisjoint(self.by_host[host]))

    @contextlib.contextmanager
    def without(self, instances: Collection[Instance]) -> Iterator[None]:
        """Take instances out of the ledger for a while, to see what they hold."""
        for instance in instances:
            self.ledger.remove(instance)
        yield
        for instance in instances:
            self.ledger.adopt(instance)

    def move(self, instance: Instance, target: str, disks: tuple[int, ...]) -> None:
        if why := self._limits_objection(instance, target):
            raise InvalidPlan(f"instance {instance.name} on host {target}: {why}")
        move = Move(instance.name, instance.host, target, disks)
        before = self.ledger.cost_of(move.source) + self.ledger.cost_of(target)
        moved = self.ledger.move(instance, move)
        del self.by_host[move.source][instance.name]
        self.by_host[target][instance.name] = moved
        self.moves.append(move)
        self._before.append((instance, self.cost, self.copied_gb))
        after = self.ledger.cost_of(move.source) + self.ledger.cost_of(target)
        self.cost += after - before
        flavor = self.problem.flavors[instance.flavor]
        self.copied_gb += copied_gb(flavor, instance.disks, move)

    def redo(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self.move(self.by_host[move.source][move.instance], move.target, move.disks)

    def undo(self, length: int) -> list[Move]:
        """Undo, and return, all but the first ``length`` moves."""
        undone = self.moves[length:]
        while len(self.moves) > length:
            move = self.moves.pop()
            instance, self.cost, self.copied_gb = self._before.pop()
            self.ledger.remove(self.by_host[move.target].pop(instance.name))
            self.ledger.adopt(instance)
            self.by_host[move.source][instance.name] = instance
        return undone

    @property
    def rank(self) -> Rank:
        # Just under ``min_gain``, so that a move which brings exactly that counts.
        move_cost = self.limits.min_gain * (1 - 1e-6) * len(self.moves)
        return float(f"{self.cost + move_cost:.11e}"), len(self.moves), self.copied_gb

    @property
    def within_budget(self) -> bool:
        most_moves, most_gb = self.limits.max_moves, self.limits.max_gb
        return (most_moves is None or len(self.moves) <= most_moves) and (
            most_gb is None or self.copied_gb <= most_gb
        )

    def beats(self, rank: Rank) -> bool:
        """Return whether the moves keep to the limits and improve on ``rank``."""
        return self.rank < rank and self.within_budget and self._has_headroom()

    def _has_headroom(self) -> bool:
        """A class or a zone that starts short of its headroom may stay as short."""
        allowed = self._allowed_shortfall
        return allowed is None or bool((self._shortfall() <= allowed + 1e-6).all())

    def _shortfall(self) -> Floats:
        """Return what the hosts in use lack: all of them, and then by closed zone."""
        pools = [(self.targets, self.limits)]
        if spare := self.limits.spare_hosts:
            pools += [(zone, Limits(spare_hosts=spare)) for zone in self.closed_zones]
        short, known = np.zeros((len(pools), self.volumes.width)), self.problem.hosts
        for row, (pool, limits) in zip(short, pools, strict=True):
            if hosts := [h for h in pool if known[h].enabled and self.ledger.in_use(h)]:
                capacity = np.array([self.capacity[host] for host in hosts])
                load = np.sum([self.load(host) for host in hosts], axis=0)
                wanted = [kept_free(limits, sizes) for sizes in capacity.T.tolist()]
                row[:] = np.maximum(wanted + load - capacity.sum(axis=0), 0)
        return short

    def instances(self) -> Iterator[Instance]:
        return (instance for host in self.by_host for instance in self.on(host))

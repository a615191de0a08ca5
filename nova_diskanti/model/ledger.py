"""The state of a cloud as instances come and go, and the rules for adding one."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TypeVar

from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model.moves import Move
from nova_diskanti.model.problem import Across, Domain, Instance, Policy, Problem
from nova_diskanti.model.spread import Disk, Drive, choose_drives

T = TypeVar("T")


class Ledger:
    """What is free on each host, starting from a problem's running instances.

    Free amounts are negative where a host is over capacity.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        hosts = problem.hosts
        self.free = {name: host.amounts for name, host in hosts.items()}
        self.drives = {name: list(host.disks_gb) for name, host in hosts.items()}
        self.members = {
            name: +Counter(group.occupants) for name, group in problem.groups.items()
        }
        #: For each group across racks or zones, its members in each of those.
        self._in_domain: dict[str, Counter[Domain]] = {}
        for name, group in problem.groups.items():
            if group.across is not Across.HOST:
                counts = {(group.across, at): n for at, n in group.elsewhere.items()}
                self._in_domain[name] = Counter(counts)
                for host in group.occupants.keys() & hosts.keys():
                    domain = group.domain(hosts[host])
                    self._in_domain[name][domain] += group.occupants[host]
        self._instance_count: Counter[str] = Counter()
        #: By host and drive, how many disks it holds, and how many are dedicated.
        self._disk_count: dict[str, dict[int, int]] = defaultdict(dict)
        self._dedicated_count: dict[str, dict[int, int]] = defaultdict(dict)
        flavors = problem.flavors
        #: The classes that some flavor asks for, which other disks avoid.
        self.wanted_classes = {c for one in flavors.values() for c in one.classes if c}
        disks = (disk for one in flavors.values() for disk in one.disks)
        self._dedicated_disks = {disk for disk in disks if disk.dedicated}
        self._amounts = {name: one.amounts.items() for name, one in flavors.items()}
        for instance in problem.instances:
            self.adopt(instance)

    def in_use(self, host: str) -> bool:
        return self._instance_count[host] > 0 or self.problem.hosts[host].occupied

    @property
    def cost(self) -> float:
        return math.fsum(map(self.cost_of, self.problem.hosts))

    def cost_of(self, name: str) -> float:
        if not self.in_use(name):
            return 0
        host = self.problem.hosts[name]
        return host.cost + host.cost_per_vcpu * (host.vcpus - self.free[name]["vcpus"])

    def drive(self, name: str, index: int) -> Drive:
        host = self.problem.hosts[name]
        return Drive(
            self.drives[name][index],
            host.class_of(index),
            index in host.used_drives or index in self._disk_count[name],
            index in host.dedicated_drives or index in self._dedicated_count[name],
        )

    def drives_of(self, host: str) -> list[Drive]:
        return [self.drive(host, k) for k in range(len(self.drives[host]))]

    def drives_for(self, flavor: str, host: str) -> tuple[int, ...] | None:
        """Return a drive for each disk of one more instance, or None if none fit."""
        return self.choose(self.problem.flavors[flavor].disks, self.drives_of(host))

    def choose(
        self, disks: Sequence[Disk], drives: Sequence[Drive]
    ) -> tuple[int, ...] | None:
        """Choose drives, sparing those that the problem's other flavors need."""
        return choose_drives(disks, drives, self.wanted_classes, self._dedicated_disks)

    def members_near(self, group: str, host: str) -> int:
        """Count a group's members in a host's own host, rack or zone."""
        if group not in self._in_domain:
            return self.members[group][host]
        domain = self.problem.groups[group].domain(self.problem.hosts[host])
        return self._in_domain[group][domain]

    def remaining(self) -> Problem:
        """Return the free capacity, as a problem with no instances or requests."""
        hosts = dict(self.problem.hosts)
        for name in +self._instance_count:
            free = dict(self.free[name])
            used = hosts[name].used_drives.union(self._disk_count[name])
            dedicated = hosts[name].dedicated_drives.union(self._dedicated_count[name])
            hosts[name] = dataclasses.replace(
                hosts[name],
                vcpus=free.pop("vcpus"),
                ram_mb=free.pop("ram_mb"),
                resources=free,
                disks_gb=tuple(self.drives[name]),
                occupied=True,
                used_drives=used,
                dedicated_drives=dedicated,
            )
        groups = {
            name: dataclasses.replace(group, occupants=dict(self.members[name]))
            for name, group in self.problem.groups.items()
        }
        return Problem(self.problem.flavors, hosts, groups)

    def add(self, instance: Instance) -> None:
        """Add an instance, or raise InvalidPlan and change nothing."""
        if why := self.objection(instance):
            raise InvalidPlan(
                f"instance {instance.name} on host {instance.host}: {why}"
            )
        self._apply(instance, +1)

    def move(self, instance: Instance, move: Move) -> Instance:
        """Return the instance as moved, or raise InvalidPlan and change nothing."""
        if instance.host != move.source:
            raise InvalidPlan(
                f"instance {instance.name} cannot move from host {move.source} to "
                f"{move.target}: it is on {instance.host}"
            )
        if why := self.move_objection(instance, move.target, move.disks):
            raise InvalidPlan(f"instance {instance.name} on host {move.target}: {why}")
        moved = dataclasses.replace(instance, host=move.target, disks=move.disks)
        self.adopt(moved)
        self.remove(instance)
        return moved

    def adopt(self, instance: Instance) -> None:
        """Add an instance that is running already, whether or not it fits."""
        self._apply(instance, +1)

    def remove(self, instance: Instance) -> None:
        self._apply(instance, -1)

    def objection(self, instance: Instance) -> str | None:
        """Return the first rule that adding this instance would break."""
        flavor, host = instance.flavor, instance.host
        return (
            self._host_objection(flavor, host)
            or self._disks_objection(flavor, host, instance.disks)
            or self._group_objection(instance.group, host)
        )

    def move_objection(
        self, instance: Instance, target: str, disks: tuple[int, ...]
    ) -> str | None:
        """Return the first rule that a move would break, with its source still held.

        A move within a host needs only drives for the disks that change, so the host
        may be disabled or over capacity.
        """
        if target != instance.host:
            why = self.target_objection(instance, target)
            return why or self._disks_objection(instance.flavor, target, disks)
        if not instance.movable:
            return "it may not move to other drives"
        if disks == instance.disks:
            return "the move changes neither its host nor a drive"
        return self._disks_objection(instance.flavor, target, disks, instance.disks)

    def target_objection(self, instance: Instance, target: str) -> str | None:
        """Return the first rule that a migration would break, its disks aside."""
        allowed = instance.hosts is None or target in instance.hosts
        if not (instance.movable and allowed):
            return f"it may not move to {target}"
        why = self._host_objection(instance.flavor, target)
        return why or self._group_objection(instance.group, target, instance.host)

    def _host_objection(self, flavor: str, name: str) -> str | None:
        host = self.problem.hosts.get(name)
        if host is None:
            return "no such host"
        if not host.enabled:
            return "the host is disabled"
        if host.flavors is not None and flavor not in host.flavors:
            return f"the host does not take flavor {flavor}"
        free = self.free[name]
        for resource, amount in self._amounts[flavor]:
            if amount > free.get(resource, 0):
                return f"the host is out of {resource}"
        return None

    def _group_objection(
        self, name: str | None, host: str, source: str | None = None
    ) -> str | None:
        if name is None or self.admits(name, host, source):
            return None
        across = self.problem.groups[name].across
        where = "" if across is Across.HOST else f", which is across {across}s"
        return f"it breaks the policy of server group {name}{where}"

    def _disks_objection(
        self, flavor: str, host: str, chosen: tuple[int, ...], now: tuple[int, ...] = ()
    ) -> str | None:
        disks = self.problem.flavors[flavor].disks
        if len(chosen) != len(disks):
            return "it has a different number of disks than its flavor"
        if len(set(chosen)) != len(chosen):
            return "two of its disks share a drive"
        for k, drive in enumerate(chosen):
            stays = now and now[k] == drive
            if not stays and (why := self.drive_objection(host, drive, disks[k])):
                return why
        return None

    def drive_objection(self, host: str, index: int, disk: Disk) -> str | None:
        """Return why a drive does not take one more disk."""
        if not 0 <= index < len(self.drives[host]):
            return f"the host has no drive {index}"
        drive = self.drive(host, index)
        if drive.takes(disk):
            return None
        name = self.problem.hosts[host].drive_name(index)
        if disk.drive_class not in (None, drive.drive_class):
            return f"drive {name} is not of class {disk.drive_class}"
        if disk.gb > drive.free_gb:
            return f"drive {name} has less than {disk.gb} GB free"
        return f"a dedicated disk would share drive {name}"

    def admits(self, name: str, host: str, source: str | None = None) -> bool:
        """Return whether a group allows a host a new member, or one from ``source``.

        A member that moves within its own rack or zone is not counted twice.
        """
        group, members = self.problem.groups[name], self.members[name]
        if group.policy is Policy.AFFINITY:
            return members.keys() <= {host}
        others, hosts = self.members_near(name, host), self.problem.hosts
        if source is not None and name in self._in_domain:
            others -= group.domain(hosts[source]) == group.domain(hosts[host])
        return others < group.max_per_host

    def _apply(self, instance: Instance, sign: int) -> None:
        flavor, host = self.problem.flavors[instance.flavor], instance.host
        self._instance_count[host] += sign
        free = self.free[host]
        for resource, amount in self._amounts[flavor.name]:
            free[resource] = free.get(resource, 0) - sign * amount
        for drive, disk in zip(instance.disks, flavor.disks, strict=True):
            self.drives[host][drive] -= sign * disk.gb
            _count(self._disk_count[host], drive, sign)
            if disk.dedicated:
                _count(self._dedicated_count[host], drive, sign)
        if instance.group is not None:
            if instance.group in self._in_domain:
                group = self.problem.groups[instance.group]
                domain = group.domain(self.problem.hosts[host])
                self._in_domain[instance.group][domain] += sign
            _count(self.members[instance.group], host, sign)


def _count(counts: dict[T, int], key: T, change: int) -> None:
    """Change a count, and keep no key whose count is 0."""
    if count := counts.get(key, 0) + change:
        counts[key] = count
    else:
        del counts[key]

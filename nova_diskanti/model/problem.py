"""What there is to place, and where it could go."""

import enum
import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from nova_diskanti.exception import InvalidProblem, suggestion
from nova_diskanti.model.spread import Disk, Drive


@dataclass(frozen=True)
class Shape:
    """What flavors need and hosts offer, in whole numbers.

    ``classes`` is empty, or has a drive class or None for each of ``disks_gb``.
    """

    name: str
    vcpus: int
    ram_mb: int
    disks_gb: tuple[int, ...] = ()
    resources: Mapping[str, int] = field(default_factory=dict)
    classes: tuple[str | None, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.classes and len(self.classes) != len(self.disks_gb):
            raise InvalidProblem(
                f"{self.name!r} has {len(self.classes)} classes for "
                f"{len(self.disks_gb)} entries of disks_gb; give one for each"
            )

    def class_of(self, index: int) -> str | None:
        return self.classes[index] if self.classes else None

    @property
    def amounts(self) -> dict[str, int]:
        """Every counted resource, disks aside."""
        return {"vcpus": self.vcpus, "ram_mb": self.ram_mb, **self.resources}


@dataclass(frozen=True)
class Flavor(Shape):
    """The size of an instance. Its ``disks_gb`` must be on different drives.

    Each disk whose index is in ``dedicated`` shares its drive with no other disk.
    """

    dedicated: frozenset[int] = field(default=frozenset(), kw_only=True)

    @functools.cached_property
    def disks(self) -> tuple[Disk, ...]:
        return tuple(
            Disk(gb, self.class_of(k), k in self.dedicated)
            for k, gb in enumerate(self.disks_gb)
        )


@dataclass(frozen=True)
class Host(Shape):
    """A host, with one entry of ``disks_gb`` for each drive.

    ``occupied`` says that it holds instances which the problem does not list.
    Its cost is then paid already, and its figures are what those leave free.
    Their disks are on the ``used_drives``, and are dedicated on the
    ``dedicated_drives``. ``drive_names`` is empty, or has what people call each drive,
    such as its mount point.
    """

    cost: float = 1
    cost_per_vcpu: float = 0
    flavors: frozenset[str] | None = None
    enabled: bool = True
    occupied: bool = False
    rack: str | None = None
    zone: str | None = None
    used_drives: frozenset[int] = frozenset()
    dedicated_drives: frozenset[int] = frozenset()
    drive_names: tuple[str, ...] = ()

    def drive_name(self, index: int) -> str:
        return self.drive_names[index] if self.drive_names else str(index)

    def find_drive(self, text: str) -> int:
        """Return the index of the drive that has this name, or else this index."""
        count = len(self.disks_gb)
        for names in (self.drive_names, [str(index) for index in range(count)]):
            for spelling in (text, text.rstrip("/"), text.lstrip("0") or text[:1]):
                if spelling in names:
                    return names.index(spelling)
        advice = f"it has {count}: give an index, counted from 0"
        hint = suggestion(text, self.drive_names, "" if self.drive_names else advice)
        raise InvalidProblem(f"host {self.name!r} has no drive {text!r}{hint}")

    @property
    def drives(self) -> list[Drive]:
        """The drives, without the disks of the instances that the problem lists."""
        used, dedicated = self.used_drives, self.dedicated_drives
        return [
            Drive(gb, self.class_of(k), k in used, k in dedicated)
            for k, gb in enumerate(self.disks_gb)
        ]


class Across(enum.StrEnum):
    """What an anti-affinity group keeps its members apart in, the narrowest first."""

    HOST = "host"
    RACK = "rack"
    ZONE = "zone"

    def domain(self, host: str, rack: str | None, zone: str | None) -> "Domain":
        """A host with no rack is a rack of its own. Hosts with no zone share one."""
        if self is Across.ZONE:
            return self, zone or ""
        return (self, rack) if self is Across.RACK and rack else (Across.HOST, host)


#: One host, rack or zone, by its name.
Domain = tuple[Across, str]


class Policy(enum.StrEnum):
    AFFINITY = "affinity"
    ANTI_AFFINITY = "anti-affinity"


@dataclass(frozen=True)
class Group:
    """A server group. ``occupants`` counts, by host, members not listed.

    Under anti-affinity, each host, rack or zone, as ``across`` says, holds at most
    ``max_per_host`` members. ``elsewhere`` counts, by rack or zone, the members on
    hosts that the problem does not list.
    """

    name: str
    policy: Policy
    max_per_host: int = 1
    occupants: Mapping[str, int] = field(default_factory=dict)
    across: Across = Across.HOST
    elsewhere: Mapping[str, int] = field(default_factory=dict)

    def domain(self, host: Host) -> Domain:
        return self.across.domain(host.name, host.rack, host.zone)


@dataclass(frozen=True)
class Instance:
    """A running instance: virtual disk ``k`` is on drive ``disks[k]``.

    It may migrate only to ``hosts``, if those are given. One that is not ``movable``
    neither migrates nor changes drives. ``why`` may say why it is not movable, or why
    ``hosts`` is empty.
    """

    name: str
    flavor: str
    host: str
    disks: tuple[int, ...] = ()
    group: str | None = None
    movable: bool = True
    hosts: frozenset[str] | None = None
    why: str = ""


@dataclass(frozen=True)
class Request:
    """``count`` new instances, all or none, on ``hosts`` only if those are given.

    A Problem narrows ``hosts`` to the ``zone``.
    """

    flavor: str
    count: int = 1
    group: str | None = None
    hosts: frozenset[str] | None = None
    zone: str | None = None


@dataclass(frozen=True)
class Problem:
    """A cloud and the requests made of it, the most urgent first.

    The mappings are keyed by name. The constructor checks that every name in
    the problem refers to something. Hosts may be over capacity.
    """

    flavors: Mapping[str, Flavor]
    hosts: Mapping[str, Host]
    groups: Mapping[str, Group] = field(default_factory=dict)
    instances: tuple[Instance, ...] = ()
    requests: tuple[Request, ...] = ()

    def __post_init__(self) -> None:
        for host in self.hosts.values():
            if host.flavors:
                _known(f"host {host.name!r}", "flavor", host.flavors, self.flavors)
        names: set[str] = set()
        for index, instance in enumerate(self.instances):
            place = f"instances[{index}]"
            if instance.name in names:
                raise InvalidProblem(
                    f"{place}: {instance.name!r} is listed twice; rename one"
                )
            names.add(instance.name)
            self._check_names(place, instance, [instance.host])
            self._check_disks(place, instance)
        for index, request in enumerate(self.requests):
            place = f"requests[{index}]"
            self._check_names(place, request, request.hosts or ())
            if request.count < 1:
                raise InvalidProblem(
                    f"{place}: count is {request.count}; give 1 or more"
                )
        if any(request.zone is not None for request in self.requests):
            object.__setattr__(self, "requests", self._requests_within_zones())

    def _requests_within_zones(self) -> tuple[Request, ...]:
        @functools.cache
        def within(zone: str, hosts: frozenset[str] | None) -> frozenset[str]:
            names = self.hosts if hosts is None else hosts
            return frozenset(name for name in names if self.hosts[name].zone == zone)

        return tuple(
            one if one.zone is None else replace(one, hosts=within(one.zone, one.hosts))
            for one in self.requests
        )

    def _check_names(
        self, place: str, entry: Instance | Request, hosts: Iterable[str]
    ) -> None:
        _known(place, "flavor", [entry.flavor], self.flavors)
        _known(place, "host", hosts, self.hosts)
        if entry.group is not None:
            _known(place, "group", [entry.group], self.groups)

    def _check_disks(self, place: str, instance: Instance) -> None:
        wanted = len(self.flavors[instance.flavor].disks_gb)
        if len(instance.disks) != wanted:
            raise InvalidProblem(
                f"{place}: disks lists {len(instance.disks)} drives, but flavor "
                f"{instance.flavor!r} has {wanted} disks; give one drive for each"
            )
        drives = len(self.hosts[instance.host].disks_gb)
        for drive in instance.disks:
            if not 0 <= drive < drives:
                raise InvalidProblem(
                    f"{place}: host {instance.host!r} has no drive {drive}; "
                    f"it has {drives}, counted from 0"
                )


def _known(place: str, what: str, names: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        name = min(unknown)
        raise InvalidProblem(
            f"{place}: unknown {what} {name!r}{suggestion(name, known)}"
        )

"""What there is to place, and where it could go."""

import enum
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from nova_diskanti.exception import InvalidProblem, suggestion


@dataclass(frozen=True)
class Shape:
    """What flavors need and hosts offer, in whole numbers."""

    name: str
    vcpus: int
    ram_mb: int
    disks_gb: tuple[int, ...] = ()
    resources: Mapping[str, int] = field(default_factory=dict)

    @property
    def amounts(self) -> dict[str, int]:
        """Every counted resource, disks aside."""
        return {"vcpus": self.vcpus, "ram_mb": self.ram_mb, **self.resources}


@dataclass(frozen=True)
class Flavor(Shape):
    """The size of an instance. Its ``disks_gb`` must be on different drives."""


@dataclass(frozen=True)
class Host(Shape):
    """A host, with one entry of ``disks_gb`` for each drive.

    ``occupied`` says that it holds instances which the problem does not list.
    Its cost is then paid already, and its figures are what those leave free.
    """

    cost: float = 1
    cost_per_vcpu: float = 0
    flavors: frozenset[str] | None = None
    enabled: bool = True
    occupied: bool = False


class Policy(enum.StrEnum):
    AFFINITY = "affinity"
    ANTI_AFFINITY = "anti-affinity"


@dataclass(frozen=True)
class Group:
    """A server group. ``occupants`` counts, by host, members not listed."""

    name: str
    policy: Policy
    max_per_host: int = 1
    occupants: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Instance:
    """A running instance: virtual disk ``k`` is on drive ``disks[k]``.

    It may move only to ``hosts``, if those are given. Where it is not ``movable``,
    ``why`` may give the reason.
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
    """``count`` new instances, all or none, on ``hosts`` only if those are given."""

    flavor: str
    count: int = 1
    group: str | None = None
    hosts: frozenset[str] | None = None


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

"""Hosts, drives, servers and groups as plain data, the same from either source.

Fields have the names of Nova's own objects, so that one rule can read both.
"""

import functools
import posixpath
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from nova_diskanti.cloud import aggregates as aggregate_metadata
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.disks import InvalidLayout, Layout
from nova_diskanti.exception import InvalidProblem


class Drive(NamedTuple):
    """A drive's resource provider, and the ID that its host gave it."""

    uuid: str
    id: str


@dataclass
class Resources:
    """Resources on one node: GB by drive provider, and the rest by class."""

    amounts: Counter[str] = field(default_factory=Counter)
    gb_by_drive: Counter[str] = field(default_factory=Counter)
    #: The drives that an allocation holds whole. In a capacity, those that can be.
    dedicated: set[str] = field(default_factory=set)

    def add(self, provider: str, resource: str, amount: int) -> None:
        if resource == drives.RESOURCE_CLASS:
            self.gb_by_drive[provider] += amount
        elif resource == drives.DEDICATED_CLASS:
            self.dedicated.add(provider)
        else:
            self.amounts[resource] += amount


@dataclass
class Tree:
    """A node's provider tree, summed. A closed drive has a capacity of 0."""

    capacity: Resources = field(default_factory=Resources)
    drives: list[Drive] = field(default_factory=list)
    #: By consumer.
    allocations: dict[str, Resources] = field(default_factory=dict)
    #: The name and traits of each provider. Empty if Placement lacks the node.
    names: dict[str, str] = field(default_factory=dict)
    traits: dict[str, frozenset[str]] = field(default_factory=dict)
    #: The size of each drive, closed or not, and how much of it is allocated.
    size_gb: dict[str, int] = field(default_factory=dict)
    used_gb: dict[str, int] = field(default_factory=dict)

    @property
    def classes(self) -> dict[str, str | None]:
        """The class of each drive, by provider."""
        return {d.uuid: drives.drive_class(self.traits[d.uuid]) for d in self.drives}

    def drive_name(self, drive: Drive) -> str:
        """Return a drive's mount point, or its ID if its host does not report one."""
        return drives.mount_point(self.traits[drive.uuid]) or drive.id

    def find_drive(self, text: str, *, removed: bool = False) -> Drive:
        """Return the one drive with this ID, provider UUID, mount point or device.

        After a swap, two drives have one mount point, and ``removed`` chooses the old.
        """
        path = posixpath.normpath(text.strip())
        found, known = [], {}
        for drive in self.drives:
            traits = self.traits[drive.uuid]
            paths = [*filter(None, (drives.mount_point(traits), drives.device(traits)))]
            shown = ", ".join(map(repr, paths))
            known[drive] = f"{drive.id} ({shown})" if paths else drive.id
            if text.strip().lower() in (drive.uuid, drive.id.lower()):
                return drive
            if path in paths:
                found.append(drive)
        gone = {d for d in found if drives.Reason.REMOVED.trait in self.traits[d.uuid]}
        found = [drive for drive in found if (drive in gone) == removed] or found
        if len(found) == 1:
            return found[0]
        listed = ", ".join(known[drive] for drive in found or known)
        if found:
            why = f"{len(found)} drives are at {text!r}; give the ID of one: {listed}"
        elif known:
            why = f"the host has no drive {text!r}; give one of {listed}"
        else:
            why = f"the host has no drive {text!r}, as it reports no drives"
        raise InvalidProblem(why)

    @property
    def drive_traits(self) -> set[str] | None:
        """The traits of the drives, or None if there are no drives."""
        each = [self.traits[drive.uuid] for drive in self.drives]
        return set().union(*each) if each else None


class Aggregate(NamedTuple):
    uuid: str
    name: str
    metadata: Mapping[str, str]
    hosts: Sequence[str]


class ServerGroup(NamedTuple):
    uuid: str
    name: str
    policy: str
    rules: Mapping[str, Any]
    members: Sequence[str]


@dataclass(frozen=True)
class NovaFlavor:
    """A flavor that can be booted, or the copy that a server keeps."""

    name: str
    vcpus: int
    memory_mb: int
    root_gb: int
    ephemeral_gb: int
    swap: int
    specs: tuple[tuple[str, str], ...] = ()
    #: The compute API does not show it for a server's copy.
    flavorid: str = field(default="", compare=False)

    @functools.cached_property
    def extra_specs(self) -> dict[str, str]:
        return dict(self.specs)


@dataclass(eq=False)
class Node:
    """A compute node, with its service and its provider tree."""

    uuid: str
    host: str
    nodename: str
    up: bool = True
    disabled: bool = False
    disabled_reason: str | None = None
    hypervisor_type: str = ""
    vcpus_total: int = 0
    total_usable_ram_mb: int = 0
    zone: str = ""
    aggregates: Sequence[Aggregate] = ()
    tree: Tree = field(default_factory=Tree)

    # Only Nova's database gives the rest.
    #: Nova's context for its cell, and its ComputeNode.
    context: Any = None
    compute_node: Any = None
    #: Nova's HostState, which its filters and weighers take.
    state: Any = None
    #: None if all its servers could be read, and otherwise those known to be missing.
    unread: tuple[str, ...] | None = None

    @classmethod
    def of_state(cls, state: Any) -> Self:
        """Return what Nova's HostState says of a node, which leaves out its tree."""
        return cls(
            state.uuid,
            state.host,
            state.nodename,
            hypervisor_type=state.hypervisor_type,
            vcpus_total=state.vcpus_total,
            total_usable_ram_mb=state.total_usable_ram_mb,
            aggregates=state.aggregates,
            state=state,
        )

    @functools.cached_property
    def settings(self) -> aggregate_metadata.Settings:
        return aggregate_metadata.settings(self.aggregates)

    @property
    def bare_metal(self) -> bool:
        return self.hypervisor_type == "ironic"


@dataclass(frozen=True)
class Server:
    """A server that is not deleted."""

    uuid: str
    vm_state: str | None
    name: str = ""
    host: str | None = None
    #: The UUID of its compute node, if that was read with it.
    node: str | None = None
    task_state: str | None = None
    locked: bool = False
    metadata: Mapping[str, str] = field(default_factory=dict)
    flavor: Any = None
    volume_backed: bool = False
    #: None if its flavor's ``diskanti:`` extra specs are invalid.
    layout: Layout | None = None
    #: Why its hardware keeps it on its host, if it does.
    hardware_blocker: str | None = None

    # Only the compute API gives this.
    status: str = ""

    # Only Nova's database gives the rest.
    instance: Any = None
    #: The disks that hold its data, whichever driver built it.
    required_disks: frozenset[str] = frozenset()
    #: The operation or migration that is in progress.
    busy: str | None = None
    #: Whether that is a move of its disks to other drives of its host.
    in_drive_move: bool = False
    #: For how many seconds it has been building with no host.
    waited: float = 0
    launched: bool = True
    #: The hosts it was evacuated from, which free its allocation when they restart.
    evacuated_from: frozenset[str] = frozenset()

    @property
    def stopped(self) -> bool:
        return self.vm_state == "stopped"

    @property
    def disks(self) -> Layout:
        """The layout, for a caller that cannot do without one."""
        if self.layout is None:
            raise InvalidLayout(f"server {self.uuid} has an invalid flavor; resize it")
        return self.layout


@dataclass(frozen=True)
class Cloud:
    """One reading of a cloud, less any cell in ``unread_cells``."""

    #: By the name that each has in a Problem, in order.
    nodes: Mapping[str, Node]
    servers: Sequence[Server]
    groups: Sequence[ServerGroup]
    aggregates: Sequence[Aggregate]
    #: The UUIDs of the nodes that use each sharing provider, by its name.
    shared: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unread_cells: tuple[str, ...] = ()
    #: The servers that were moved lately, which only Nova's database gives.
    moved: frozenset[str] = frozenset()

    @functools.cached_property
    def name_of(self) -> dict[str, str]:
        """The name of each node, by UUID."""
        return {node.uuid: name for name, node in self.nodes.items()}

    @functools.cached_property
    def group_of(self) -> dict[str, ServerGroup]:
        return {member: group for group in self.groups for member in group.members}


@dataclass(frozen=True)
class Migration:
    server: str
    status: str
    #: Whether it is its server's last, and left that on its source as it was.
    undone: bool = False


@dataclass
class Consumers:
    """What Nova's databases say of some of Placement's consumers."""

    servers: dict[str, Server] = field(default_factory=dict)
    migrations: dict[str, Migration] = field(default_factory=dict)
    deleted: set[str] = field(default_factory=set)
    #: Whether every cell answered. If not, a UUID that was not found may be in use.
    complete: bool = True


def by_name(nodes: Collection[Node]) -> dict[str, Node]:
    """Name each node after its host, or else itself, or else its UUID."""
    per_host = Counter(node.host for node in nodes)
    names = {n: n.host if per_host[n.host] == 1 else n.nodename for n in nodes}
    uses = Counter(names.values())
    named = {name if uses[name] == 1 else n.uuid: n for n, name in names.items()}
    return {name: named[name] for name in sorted(named)}


def add_aggregates(nodes: Collection[Node], aggregates: Sequence[Aggregate]) -> None:
    member_of: dict[str, list[Aggregate]] = {node.host: [] for node in nodes}
    for aggregate in aggregates:
        for host in member_of.keys() & aggregate.hosts:
            member_of[host].append(aggregate)
    for node in nodes:
        node.aggregates = member_of[node.host]

"""What one look at the cloud saw. It takes time, so its parts may disagree."""

from dataclasses import dataclass, field

from nova_diskanti.cloud.disks import Layout
from nova_diskanti.cloud.layouts import HostLayout
from nova_diskanti.cloud.trees import Claim


@dataclass(frozen=True)
class Node:
    host: str
    #: The id of each drive, by provider.
    drives: dict[str, str]


@dataclass(frozen=True)
class Server:
    """A server that is not deleted. One with no ``host`` should hold nothing."""

    uuid: str
    state: str
    host: str | None = None
    #: The provider of its compute node; None if Nova has no such node.
    node: str | None = None
    #: What it is in the middle of.
    busy: str | None = None
    #: For how many seconds it has been building, with no host.
    waited: float = 0
    launched: bool = True
    #: None if its flavor gives none.
    layout: Layout | None = None
    #: The disks that hold its data, whichever driver built it.
    required: frozenset[str] = frozenset()
    #: The hosts it was evacuated from, which give up their claim when they restart.
    evacuated: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Migration:
    server: str
    status: str
    #: Whether it is its server's last, and left that on its source as it was.
    undone: bool = False


@dataclass
class Records:
    """What Nova's databases say of some UUIDs."""

    servers: dict[str, Server] = field(default_factory=dict)
    migrations: dict[str, Migration] = field(default_factory=dict)
    deleted: set[str] = field(default_factory=set)
    #: Whether every cell answered. If not, a UUID that was not found may be in use.
    complete: bool = True


@dataclass(frozen=True)
class View:
    nodes: dict[str, Node]
    #: By consumer, then by node.
    claims: dict[str, dict[str, Claim]]
    #: Of the hosts that were asked and answered.
    layouts: dict[str, HostLayout]
    records: Records

    def is_settled(self, server: str | None) -> bool:
        """Say whether a server is known to be at rest, or known not to exist."""
        if found := self.records.servers.get(server or ""):
            return not found.busy
        return server is None or self.records.complete

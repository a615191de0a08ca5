"""One reading of the cloud. It takes time, so its parts may disagree."""

from dataclasses import dataclass

from nova_diskanti.cloud.layouts import HostLayout
from nova_diskanti.collector.records import Consumers, Node, Resources


@dataclass(frozen=True)
class View:
    nodes: dict[str, Node]
    #: By consumer, then by node.
    allocations: dict[str, dict[str, Resources]]
    #: Of the hosts that were asked and answered.
    layouts: dict[str, HostLayout]
    consumers: Consumers

    def is_idle(self, server: str | None) -> bool:
        """Say whether a server is known to have no operation running, or to be gone."""
        if found := self.consumers.servers.get(server or ""):
            return not found.busy
        return server is None or self.consumers.complete

"""What the batches of one process share."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

from nova_diskanti.scheduler.arrivals import Arrivals
from nova_diskanti.scheduler.memory import BuildFailures, GroupMembers
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.refresher import Refresher
from nova_diskanti.scheduler.share import Share
from nova_diskanti.scheduler.worker import Worker


@dataclass
class SharedState:
    host_manager: Any
    worker: Worker
    metrics: Metrics
    refresher: Refresher
    share: Share
    members: GroupMembers = field(default_factory=GroupMembers)
    failures: BuildFailures = field(default_factory=BuildFailures)
    arrivals: Arrivals = field(default_factory=Arrivals)
    uses_copy: bool = True

    def for_other_thread(self) -> Self:
        """Return the state for batches that run beside the rest and read every host.

        The members and the arrivals are not safe to share between threads.
        """
        return dataclasses.replace(
            self, members=GroupMembers(), arrivals=Arrivals(), uses_copy=False
        )

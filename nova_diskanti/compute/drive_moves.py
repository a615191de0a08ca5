"""The part of the driver that moves a disk to another drive of its host."""

from typing import Any

from nova_diskanti.compute.live import LiveDriver
from nova_diskanti.compute.tasks import Tasks


class DriveMoveDriver(LiveDriver):
    def __init__(self, virtapi: Any, read_only: bool = False) -> None:
        super().__init__(virtapi, read_only)
        self._tasks = Tasks()

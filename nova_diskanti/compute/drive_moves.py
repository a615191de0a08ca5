"""The part of the driver that moves a disk to another drive of its host."""

from nova_diskanti.compute.live import LiveDriver


class DriveMoveDriver(LiveDriver):
    pass

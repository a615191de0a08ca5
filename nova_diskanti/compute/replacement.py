"""The part of the driver that replaces the disks of a lost drive."""

from nova_diskanti.compute.drive_moves import DriveMoveDriver


class ReplacementDriver(DriveMoveDriver):
    pass

"""The flavors that the tests use, and the layout that each must get.

The layouts are spelt out, not computed, so that they check the product's own.
"""

from dataclasses import dataclass, field

SWAP_MB = 64
IMAGE_MB = 32


@dataclass(frozen=True)
class Shape:
    root_gb: int
    ephemeral_gb: int
    extra_specs: dict
    #: The names of the disks on each drive, and the GB claimed there.
    drives: dict
    #: The size of each ephemeral disk in GB.
    ephemerals: dict = field(default_factory=lambda: {"disk.eph0": 1, "disk.eph1": 1})

    @property
    def megabytes(self):
        system = {"disk": self.root_gb * 1024 or IMAGE_MB, "disk.swap": SWAP_MB}
        return system | {name: gb * 1024 for name, gb in self.ephemerals.items()}


_SPREAD = {"diskanti:policy": "spread", "diskanti:ephemeral_disks": "2"}
_APART = {("disk.eph0",): 1, ("disk.eph1",): 1}

SPREAD = Shape(1, 2, _SPREAD, {("disk", "disk.swap"): 2, **_APART})
LARGER = Shape(2, 2, _SPREAD, {("disk", "disk.swap"): 3, **_APART})
SPREAD_EPHEMERAL = Shape(
    1,
    2,
    _SPREAD | {"diskanti:policy": "spread-ephemeral"},
    {("disk", "disk.eph0", "disk.swap"): 3, ("disk.eph1",): 1},
)
#: For a user who maps disks of 1 and 2 GB.
MAPPED = Shape(
    1,
    3,
    {"diskanti:policy": "spread"},
    {("disk", "disk.swap"): 2, ("disk.eph0",): 1, ("disk.eph1",): 2},
    {"disk.eph0": 1, "disk.eph1": 2},
)
#: The fewest bytes that need two drives: its root is as large as the image.
LIGHT = Shape(
    0,
    1,
    {"diskanti:policy": "spread"},
    {("disk", "disk.swap"): 2, ("disk.eph0",): 1},
    {"disk.eph0": 1},
)
NO_POLICY = Shape(1, 1, {}, {("disk", "disk.eph0", "disk.swap"): 3}, {"disk.eph0": 1})

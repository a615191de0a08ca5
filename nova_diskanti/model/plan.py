"""A plan: where each request of a problem is placed, or why it is not."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field


class Status(enum.StrEnum):
    #: Proven: no cheaper plan exists, and no refused request could be placed.
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"


@dataclass(frozen=True)
class Placement:
    """A new instance of request ``request``: disk ``k`` on drive ``disks[k]``."""

    instance: str
    request: int
    host: str
    disks: tuple[int, ...]


@dataclass(frozen=True)
class Unplaced:
    request: int
    reason: str


@dataclass(frozen=True)
class Plan:
    """Where each request goes, or why it does not.

    ``cost`` counts every host in use afterwards. ``bound`` is a proven lower
    bound on it, for the requests that were placed. ``stats`` holds figures
    about the search, such as the size of the model.
    """

    status: Status
    cost: float
    bound: float
    placements: tuple[Placement, ...] = ()
    unplaced: tuple[Unplaced, ...] = ()
    stats: Mapping[str, int] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        """The largest share of ``cost`` that a better plan could save."""
        return (self.cost - self.bound) / self.cost if self.cost else 0.0

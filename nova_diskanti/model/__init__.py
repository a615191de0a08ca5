"""Problems and plans as frozen data, and the check of one against the other."""

from nova_diskanti.model.check import check, check_moves
from nova_diskanti.model.ledger import Ledger
from nova_diskanti.model.moves import Consolidation, Limits, Move, Stay
from nova_diskanti.model.plan import Placement, Plan, Status, Unplaced
from nova_diskanti.model.problem import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Policy,
    Problem,
    Request,
)

__all__ = [
    "Across",
    "Consolidation",
    "Flavor",
    "Group",
    "Host",
    "Instance",
    "Ledger",
    "Limits",
    "Move",
    "Placement",
    "Plan",
    "Policy",
    "Problem",
    "Request",
    "Status",
    "Stay",
    "Unplaced",
    "check",
    "check_moves",
]

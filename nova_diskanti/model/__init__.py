"""Problems and plans as frozen data, and the check of one against the other."""

from nova_diskanti.model.check import check
from nova_diskanti.model.ledger import Ledger
from nova_diskanti.model.plan import Placement, Plan, Status, Unplaced
from nova_diskanti.model.problem import (
    Flavor,
    Group,
    Host,
    Instance,
    Policy,
    Problem,
    Request,
)

__all__ = [
    "Flavor",
    "Group",
    "Host",
    "Instance",
    "Ledger",
    "Placement",
    "Plan",
    "Policy",
    "Problem",
    "Request",
    "Status",
    "Unplaced",
    "check",
]

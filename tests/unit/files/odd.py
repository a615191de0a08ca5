"""A cloud with every oddity that a page must show, for unit and browser tests."""

from nova_diskanti.model import Flavor, Host, Instance, Problem, Request
from nova_diskanti.model.placeholder_drive import PLACEHOLDER_DRIVE_GB

MARKUP = "</title></svg><img src=x onerror=\"document.title='hit'\">{{7*7}}&amp;"
FOREIGN = "計算-ü-שרת"
LONG = "x" * 300

_FLAVORS = [
    Flavor("db", 4, 8192, (40, 300)),
    Flavor("diskless", 2, 2048),
    Flavor(f"<script>{MARKUP}</script>", 2, 2048, (100,)),
]
_HOSTS = [
    Host("overfull", 6, 32768, (100, 500), cost=9),
    Host("stock", 16, 32768, (PLACEHOLDER_DRIVE_GB, 0), {"DISK_GB": 1000}, cost=2),
    Host("closed", 16, 32768, (500, 0), cost=2, enabled=False),
    Host("occupied", 0, 1024, (200,), occupied=True),
    Host(
        MARKUP,
        8,
        16384,
        (200, 400),
        cost=50,
        classes=(MARKUP, "nvme"),
        rack=MARKUP,
        zone=LONG,
        drive_names=(f"/{LONG}", MARKUP),
    ),
    Host(FOREIGN, 8, 16384, cost=3),
    Host(LONG, 32, 65536, (400,) * 24, cost=5.25, cost_per_vcpu=0.1),
    Host("idle", 8, 16384, (200, 400), cost=50),
]
ODD = Problem(
    {flavor.name: flavor for flavor in _FLAVORS},
    {host.name: host for host in _HOSTS},
    instances=(
        Instance("a", "db", "overfull", (0, 1), movable=False, why=MARKUP),
        Instance("b", "db", "overfull", (0, 1), movable=False),
        Instance("c", "db", "stock", (0, 1), movable=False),
        Instance("d", "db", "closed", (0, 1), movable=False),
        Instance(f"vm{MARKUP}", _FLAVORS[2].name, MARKUP, (1,)),
        Instance(f"vm-{FOREIGN}\x1b\udc80", "diskless", FOREIGN, movable=False),
        Instance(f"vm-{LONG}", "db", LONG, (23, 5), movable=False),
    ),
    requests=(Request("db"), Request(_FLAVORS[2].name, 500)),
)

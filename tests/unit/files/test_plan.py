"""Plans as JSON and as tables."""

import dataclasses
import json

import pytest

from nova_diskanti import files
from nova_diskanti.files import text
from nova_diskanti.model import (
    Flavor,
    Host,
    Placement,
    Plan,
    Problem,
    Request,
    Status,
    Unplaced,
)


def spread_over(hosts):
    """Return a problem and a plan that puts one instance on each host."""
    problem = Problem(
        {"db": Flavor("db", 1, 1, (40, 800))},
        {name: Host(name, 1, 1, (800, 40)) for name in hosts},
        requests=(Request("db", len(hosts)), Request("db", 2)),
    )
    placements = [Placement(f"db-{n}", 0, host, (1, 0)) for n, host in enumerate(hosts)]
    unplaced = (Unplaced(1, "no room"),)
    plan = Plan(
        Status.FEASIBLE, 2.0, 1.5, tuple(placements), unplaced, {"variables": 7}
    )
    return problem, plan


def test_json():
    written = files.plan_json(spread_over(["a"])[1])
    assert '"cost": 2,' in written
    assert json.loads(written) == {
        "status": "feasible",
        "cost": 2,
        "bound": 1.5,
        "placements": [
            {"instance": "db-0", "request": 0, "host": "a", "disks": [1, 0]}
        ],
        "unplaced": [{"request": 1, "reason": "no room"}],
        "stats": {"variables": 7},
    }


def test_table():
    assert files.plan_table(*spread_over(["a", "東京都"])).splitlines() == [
        "INSTANCE  FLAVOR  HOST    DISKS ON DRIVES",
        "db-0      db      a       40 GB on 1, 800 GB on 0",
        "db-1      db      東京都  40 GB on 1, 800 GB on 0",
        "",
        "UNPLACED REQUEST  ASKS FOR  REASON",
        "1                 2 x db    no room",
        "",
        "Search: 7 variables.",
        "Placed 2 of 4 instances; 2 of 2 hosts in use.",
        "Cost 2: feasible, bound 1.5, gap 25.00%.",
    ]


def test_only_a_proven_plan_is_called_optimal():
    problem, plan = spread_over(["a"])
    assert "optimal" not in files.plan_table(
        problem, dataclasses.replace(plan, bound=2)
    )


def test_a_large_plan_is_summed_up_unless_asked_for_in_full():
    problem, plan = spread_over([f"h-{n + 1}" for n in range(6000)])
    assert files.plan_table(problem, plan).splitlines()[1] == "h-1..6000  6,000  1 x db"
    assert files.plan_table(problem, plan, full=True).count("40 GB on 1") == 6000


def test_names_cannot_steer_the_terminal():
    table = files.plan_table(*spread_over(["a\x1b[2J\n\u202e\ud800"]))
    assert r"a\x1b[2J\n\u202e\ud800" in table


@pytest.mark.parametrize(
    ("names", "listed"),
    [
        ("a b", "a, b"),
        ("n08 n09 n10 n12", "n08..10, n12"),
        ("a-1 b-2 c-3 d-4 d-5", "a-1, b-2, c-3 and 2 more"),
    ],
)
def test_lists_of_names(names, listed):
    assert text.some(names.split()) == listed

import pytest

from benchmarks import consolidation, targets, traces
from benchmarks.ffd import fit
from benchmarks.least_used import empty_least_used
from nova_diskanti.model import Flavor, Host, Instance, Problem, check_moves


def cloud(**held):
    hosts = {name: Host(name, 4, 4, cost=10) for name in held}
    instances = [
        Instance(f"{name}{n}", "f", name, ())
        for name in held
        for n in range(held[name])
    ]
    return Problem({"f": Flavor("f", 1, 1)}, hosts, instances=tuple(instances))


def test_the_baseline_empties_a_host_wholly_or_not_at_all():
    problem = cloud(a=3, b=1, c=2, d=3)
    plan = empty_least_used(problem)
    check_moves(problem, plan)
    assert [(move.source, move.target) for move in plan.moves] == [("b", "a")]
    assert (plan.cost_before, plan.cost) == (40, 30)


class Spreading:
    def place(self, cloud, arrival):
        host = "a" if cloud.running else "b"
        return fit(cloud.ledger, arrival.name, (arrival.flavor, None), host)


def test_a_pass_lowers_the_bill_from_its_hour_on(monkeypatch):
    arrivals = [traces.Arrival(f"vm{n}", "f", 1, 10) for n in range(2)]
    monkeypatch.setattr(traces, "daily", lambda problem, seed: arrivals)
    row = consolidation.passes(cloud(a=0, b=0), Spreading)
    assert {name: (run["cost_hours"], run["moves"]) for name, run in row.items()} == {
        "none": (180, 0),
        "least used": (140, 1),
        "consolidate": (140, 1),
    }


@pytest.mark.parametrize(
    "worse", [{}, {"cost": 102}, {"moves": 6}, {"seconds": 31}, {"megabytes": 1025}]
)
def test_any_one_figure_misses_the_target(worse):
    run = {"cost": 101, "moves": 5, "seconds": 30, "megabytes": 1024} | worse
    row = {"known": {"optimum": 100, targets.KNOWN_MOVES: 5}, "consolidate": run}
    (verdict,) = targets.verdicts({"consolidate": {"case": row}})
    assert verdict[-1] is (not worse)

import dataclasses
import json
from collections import Counter

import pytest

from benchmarks import (
    cpsat,
    generate,
    replay,
    results,
    sections,
    tables,
    targets,
    traces,
)
from benchmarks.cases import Case
from benchmarks.contenders import Contenders
from benchmarks.ffd import first_fit_decreasing, fit
from nova_diskanti import files
from nova_diskanti.model import Flavor, Host, Ledger, Problem, check
from tests.unit import cases


def test_a_generated_cloud_is_70_percent_full_and_needs_more_hosts(tmp_path):
    document = generate.generate(100, seed=1)
    assert document == generate.generate(100, seed=1) != generate.generate(100, seed=2)
    path = tmp_path / "cloud.json"
    path.write_text(json.dumps(document))
    problem = files.read_problem(path)
    assert (len(problem.flavors), len(problem.requests)) == (30, 300)

    ledger = Ledger(dataclasses.replace(problem, instances=()))
    for instance in problem.instances:
        ledger.add(instance)
    free = {name: amounts["vcpus"] for name, amounts in ledger.free.items()}
    total = sum(host.vcpus for host in problem.hosts.values())
    assert sum(free.values()) / total == pytest.approx(0.3, abs=0.005)
    wanted = sum(problem.flavors[r.flavor].vcpus for r in problem.requests)
    assert wanted > sum(vcpus for name, vcpus in free.items() if ledger.in_use(name))
    plan = first_fit_decreasing(problem)
    check(problem, plan)
    assert not plan.unplaced


@pytest.mark.parametrize(
    ("name", "fits"),
    [
        ("paper/exp6", True),
        ("paper/ratio-200", False),
        ("hard/warm-50", True),
        ("hard/tiered-cold-40", True),
    ],
)
def test_first_fit_decreasing_makes_valid_plans(name, fits):
    problem = cases.read(name)
    plan = first_fit_decreasing(problem)
    check(problem, plan)
    assert (not plan.unplaced) == fits


def test_counts_by_size_and_drive_become_layouts():
    spread = {40: [1, 2, 0, 0], 100: [2, 0, 3, 1]}
    layouts = cpsat.layouts((40, 100, 100), 3, spread)
    assert [len(set(layout)) for layout in layouts] == [3, 3, 3]
    assert Counter(layout[0] for layout in layouts) == {0: 1, 1: 2}
    assert Counter(d for layout in layouts for d in layout[1:]) == {0: 2, 2: 3, 3: 1}


def test_cpsat_is_offered_every_host_of_its_hint():
    problem = cases.read("paper/exp3")
    start = first_fit_decreasing(problem)
    offered = {host["name"] for host in cpsat.question(problem, start)["hosts"]}
    assert {p.host for p in start.placements} < offered < problem.hosts.keys()


def test_a_bound_above_the_known_optimum_stops_the_benchmark():
    case = Case("exp1", cases.CASES / "paper" / "exp1.json", {"optimum": 4000})
    with pytest.raises(RuntimeError, match="not a lower bound"):
        Contenders(case, 30, None).command()


@pytest.mark.parametrize(
    ("cost", "refused", "met"), [(104, 0, True), (106, 0, False), (90, 1, False)]
)
def test_a_target_is_missed_by_cost_or_by_refusal(tmp_path, cost, refused, met):
    row = {"known": {"optimum": 100}, "comb singly": {"cost": cost, "refused": refused}}
    results.save(tmp_path / "results", {"singly": {"case": row}})
    (verdict,) = targets.verdicts(results.load(tmp_path / "results"))
    assert verdict[-1] is met


def test_a_warm_case_records_what_its_hosts_in_use_cost(monkeypatch):
    monkeypatch.setitem(sections._FIELD, "hard", ("FFD",))
    settings = sections.Settings(None, None, None, ["cold-20", "warm-50"])
    rows = dict(sections.run("hard", settings))
    assert [results.paid(row) for row in rows.values()] == [0, 33280]
    assert list(results.runs(rows["warm-50"])) == ["FFD"]


def test_gaps_are_given_on_the_added_cost_too():
    run = {"cost": 1005, "bound": 1000, "refused": 0, "seconds": 1, "megabytes": 1}
    row = {"limit": 1, "known": {"optimum": 1001}, "paid": 900, "comb to 1%": run}
    free = row | {"paid": 1001}
    rows = {"1000-hosts": free, "10000-hosts": row}
    text = {name: " ".join(t.split()) for name, t in tables.tables({"scale": rows})}
    assert "10000-hosts 900 comb to 1% 105 5.0% 4.0%" in text["scale-added"]
    assert "1000-hosts 1,001 comb to 1% 4 n/a n/a" in text["scale-added"]
    assert "0.50% (5.00% of the added cost) in 1 s and 1 MB yes" in text["targets"]


class OnlyHost:
    def place(self, cloud, arrival):
        return fit(cloud.ledger, arrival.name, (arrival.flavor, None), "h")


def test_the_replay_bills_a_host_only_while_it_holds_something():
    problem = Problem({"f": Flavor("f", 1, 1)}, {"h": Host("h", 2, 2, cost=10)})
    stays = [(0.5, 2), (1, 2.5), (1.5, 9), (4, 9)]
    arrivals = [traces.Arrival(f"vm{n}", "f", *stay) for n, stay in enumerate(stays)]
    assert replay.billed(replay.Cloud(problem, OnlyHost()), arrivals, 5) == {
        "cost_hours": 30,
        "refused": 1,
        "hourly": [10, 10, 0, 0, 10],
    }
    assert replay.accepted(replay.Cloud(problem, OnlyHost()), arrivals) == 2

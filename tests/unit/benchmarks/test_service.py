"""The service benchmark's arithmetic, which needs no server."""

from collections import Counter

from benchmarks.service import events, fleet, logs, options, report, rows, targets
from benchmarks.service.fresh_plan import FreshPlan

_LOG = """\
2030-01-01 00:00:00.000 11 INFO a [-] Refreshed the copy of the cloud: \
hosts=20 placement=1.234s cells=0.500s
2030-01-01 00:00:00.000 11 INFO a [-] The copy of the cloud is whole
2030-01-01 00:00:00.000 11 INFO a [-] The copy of the cloud is whole
2030-01-01 00:00:00.000 12 INFO a [-] The copy of the cloud is whole
2030-01-01 00:00:01.000 11 INFO a [-] Batch: requests=9 size=9 placed=9 conflicts=1 \
driver=comb overruled=2 lost_claims=1 reading=copy
2030-01-01 00:00:02.000 12 INFO a [-] Batch: requests=10 size=10 placed=10 \
conflicts=0 driver=comb overruled=0 lost_claims=0 reading=whole
"""


def test_the_log_is_read():
    assert logs.ready_processes(_LOG) == 2
    assert logs.refreshes(_LOG) == [logs.Refresh(20, 1.234, 0.5)]
    assert logs.batch_sizes(_LOG) == [9, 10]
    totals = logs.batch_totals(_LOG)
    assert (totals["overruled"], totals["whole_readings"]) == (2, 1)
    assert logs.conflict_share(totals) == 1 / 20


def test_a_log_without_lost_claims_gives_no_share():
    assert logs.conflict_share(logs.batch_totals("Batch: requests=3 size=3")) is None


def test_a_work_that_is_cut_short_has_the_rate_of_its_answers():
    timings = [rows.Timing(10, [10], 100, 0), rows.Timing(30, [], 0, 0)]
    row = {"hosts": 20, "work": "large", "contender": "filter"}
    row |= rows.summary(timings, requests=3)
    assert row["rate"] == 2.5
    assert "cut short after 40 s" in report.describe(row)


def test_the_default_run_measures_every_target():
    seconds = {"stock": 20, "diskanti": 1, "diskanti-x2": 2, "limit": 0.8}
    measured = []
    for hosts, works in options.parse([]).works.items():
        for work in works:
            for name, took in seconds.items():
                batches = Counter(requests=1, lost_claims=0)
                timing = rows.Timing(took, [took], 1, 0, batches=batches)
                row = {"hosts": hosts, "work": work, "contender": name}
                measured.append(row | rows.summary([timing], requests=1))
            if work == "steady":
                cost = {"mean": 100, "end": 100}
                measured[-3] |= {
                    "fifths": [{"median": 1, "resident_mb": 500}] * 5,
                    "resident_mb": 500,
                    "cost": cost,
                    "fresh_cost": cost,
                }
    verdicts = list(targets.judge(measured))
    not_met = [(one.figure, one.result) for one in verdicts if one.result != "met"]
    assert not_met == [("rate of two / rate of one", "missed")]
    assert "missed" in report.table(verdicts)


def test_a_hurried_replay_places_every_arrival_in_fewer_solves():
    hosts = fleet.generate(20).hosts
    happen = events.generate(hosts, rate=2, seconds=10)
    arrivals = {event.instance for event in happen if event.flavor}
    plan = FreshPlan(hosts, fleet.FLAVORS)
    plan.replay(happen, budget=0.001)
    assert plan.placed.keys() == arrivals
    assert len(plan.groups) < len(arrivals)


def test_a_host_costs_from_its_first_arrival_to_its_last_delete():
    (host,) = fleet.generate(1).hosts
    happen = [events.Event(2, "a", fleet.FLAVORS[0]), events.Event(7, "a", None)]
    costs = events.costs([host], happen, {"a": host.name}, seconds=10)
    assert (costs["start"], costs["end"]) == (0, 0)
    assert round(costs["mean"] / host.cost, 6) == 0.5

"""Disks that have a choice keep off the drives that other disks need."""

import dataclasses

import pytest

from nova_diskanti import engine
from nova_diskanti.engine import plugins
from nova_diskanti.engine.online.penalties import Penalty
from nova_diskanti.engine.packing.encoding import Encoding
from nova_diskanti.engine.packing.fleet import Fleet
from nova_diskanti.engine.packing.solution import Incumbent, Packing
from nova_diskanti.model import Flavor, Group, Host, Policy, Problem, Request

PLAIN = Flavor("plain", 1, 1, (50,))
FAST = Flavor("fast", 1, 1, (900,), classes=("nvme",))
ALONE = Flavor("alone", 1, 1, (100,), dedicated=frozenset({0}))
DRIVERS = ["comb", "f1", "f2", "greedy"]


def host(name, *classes, gb=1000, **fields):
    return Host(name, 16, 16, (gb,) * len(classes), classes=classes, **fields)


def problem(flavors, hosts, *requests):
    by_name = [{one.name: one for one in each} for each in (flavors, hosts)]
    return Problem(*by_name, requests=requests)


def drives(plan):
    return [drive for placement in plan.placements for drive in placement.disks]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("flavors", "classes", "expected"),
    [
        ([PLAIN], ("nvme", "hdd", "ssd"), 1),
        ([PLAIN, FAST], ("nvme", "archive"), 1),
        ([PLAIN, dataclasses.replace(FAST, classes=("hdd",))], ("hdd", "ssd"), 1),
    ],
    ids=["the slowest", "not asked for", "faster but not asked for"],
)
def test_a_disk_with_no_class_takes_the_least_scarce(
    driver, flavors, classes, expected
):
    cloud = problem(flavors, [host("a", *classes)], Request("plain", 5))
    assert drives(engine.solve(cloud, engine.Stop(), driver=driver)) == [expected] * 5


@pytest.mark.parametrize("driver", DRIVERS)
def test_shared_disks_fill_one_drive_before_they_take_an_empty_one(driver):
    hosts = [host("a", None, None, None, None, gb=200)]
    cloud = problem([PLAIN, ALONE], hosts, Request("plain", 6))
    assert len(set(drives(engine.solve(cloud, engine.Stop(), driver=driver)))) == 2


def test_disks_spread_where_no_flavor_has_a_dedicated_one():
    cloud = problem([PLAIN], [host("a", "ssd", "ssd", "ssd")], Request("plain", 3))
    assert sorted(drives(engine.solve(cloud, engine.Stop()))) == [0, 1, 2]


@pytest.mark.parametrize("classes", [("nvme", "hdd"), ("hdd", "nvme")])
def test_of_two_hosts_at_one_cost_the_one_with_a_scarce_class_is_kept(classes):
    hosts = [host(name, name) for name in classes]
    cloud = problem([PLAIN, FAST], hosts, Request("plain", 3), Request("fast"))
    assert not engine.in_batches(cloud, 1, engine.Stop()).unplaced


@pytest.mark.parametrize(
    ("rare", "classes"), [(FAST, ("nvme", "hdd")), (ALONE, ("ssd", "ssd"))]
)
def test_a_late_request_finds_its_drives_after_many_that_had_a_choice(rare, classes):
    """The forecast has only the plain flavor, and would fill every drive with it."""
    hosts = [Host(f"h{n}", 99, 99, (1000, 1000), classes=classes) for n in range(5)]
    requests = [*[Request("plain")] * 15, Request(rare.name)]
    plan = engine.in_batches(problem([PLAIN, rare], hosts, *requests), 1, engine.Stop())
    assert (plan.cost, plan.unplaced) == (1, ())


@pytest.mark.parametrize("seen", [0, 400], ids=["by the driver", "by a slot"])
@pytest.mark.parametrize("rare", [ALONE, dataclasses.replace(FAST, classes=("hdd",))])
def test_the_history_tells_which_drives_later_requests_need(rare, seen):
    one = Host("a", 99, 99, (1000, 200), classes=("hdd", "ssd"), occupied=True)
    one = dataclasses.replace(one, used_drives=frozenset({1}))
    cloud = problem([PLAIN], [one], Request("plain"))

    def place(*others):
        history = engine.History([*others, *[PLAIN] * seen])
        return drives(engine.Lookahead().solve(cloud, history, engine.Stop()))

    assert (place(), place(rare)) == ([0], [1])


def test_an_instance_moved_for_a_weigher_gets_a_drive_of_its_class():
    hosts = [host("a", "nvme"), host("b", "hdd", "nvme")]
    plan = engine.Lookahead().solve(
        problem([FAST], hosts, Request("fast")),
        engine.History(),
        engine.Stop(),
        penalties={0: {"a": Penalty(5), "b": Penalty()}},
    )
    assert [(p.host, p.disks) for p in plan.placements] == [("b", (1,))]


@pytest.mark.parametrize("driver", DRIVERS)
def test_one_instance_is_placed_where_only_a_matching_finds_its_drives(driver):
    flavor = Flavor("f", 1, 1, (10, 90), classes=("ssd", None))
    hosts = [Host("a", 1, 1, (100, 10), classes=("ssd", "ssd"))]
    cloud = problem([flavor], hosts, Request("f"))
    assert drives(engine.solve(cloud, engine.Stop(0), driver=driver)) == [1, 0]


@pytest.mark.parametrize("driver", ["comb", "f1", "f2"])
def test_members_of_an_affinity_group_may_share_a_drive_that_was_empty(driver):
    hosts = [host("a", None, gb=100)]
    cloud = dataclasses.replace(
        problem([PLAIN, ALONE], hosts),
        groups={"g": Group("g", Policy.AFFINITY)},
        requests=(Request("plain", 2, "g"),),
    )
    task = Encoding(Fleet(cloud), [0]).task
    best = Incumbent(task, Packing(task))
    plugins.find("driver", driver)().improve(
        best, engine.Search(engine.Stop(), 0, "highs")
    )
    assert best.cost == best.bound == 1

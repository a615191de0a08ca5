"""Draining one drive: drive moves first, and migrations for the rest."""

from dataclasses import replace

import hypothesis
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.migration import drive_draining
from nova_diskanti.model import Flavor, Group, Host, Instance, Limits, Policy, Problem
from tests.unit.engine.move_oracle import best_drain, drained, replayed, tiered
from tests.unit.engine.test_properties import seeded


def cloud(drives, *instances, other=None):
    """Return host h, and perhaps another. An instance is its sizes and its drives."""
    hosts = {"h": drives if isinstance(drives, Host) else Host("h", 99, 99, drives)}
    if other:
        hosts["other"] = Host("other", 99, 99, other)
    flavors, running = {}, []
    for number, (sizes, disks, *changes) in enumerate(instances):
        name = f"vm{number}"
        shape = sizes if isinstance(sizes, Flavor) else Flavor("", 1, 1, sizes)
        flavors[name] = replace(shape, name=name)
        running.append(Instance(name, name, "h", disks, **dict(*changes)))
    return Problem(flavors, hosts, {"k": Group("k", Policy.AFFINITY)}, tuple(running))


def drain(problem, **limits):
    plan = engine.drain(problem, "h", engine.Stop(), 0, Limits(**limits))
    replayed(problem, plan)
    return plan


def moves(plan):
    return [(move.instance, move.target, move.disks) for move in plan.moves]


def classed(*drives, **fields):
    sizes, classes = zip(*drives, strict=True)
    return Host("h", 99, 99, sizes, classes=classes, **fields)


NVME = Flavor("", 1, 1, (10,), classes=("nvme",))
ALONE = Flavor("", 1, 1, (10,), dedicated=frozenset({0}))


def test_only_the_disk_on_the_drive_is_copied_though_a_migration_fits():
    plan = drain(cloud((50, 50, 50), ((10, 30), (0, 1)), other=(99, 99)))
    assert (moves(plan), plan.copied_gb) == ([("vm0", "h", (2, 1))], 10)
    assert (plan.stays, plan.emptied) == ((), ())


def test_another_disk_gives_way_in_the_same_move_where_both_copies_fit():
    plan = drain(cloud((50, 50, 10), ((30, 10), (0, 1))))
    assert (moves(plan), plan.copied_gb) == ([("vm0", "h", (1, 2))], 40)


def test_another_disk_moves_first_where_its_room_is_needed():
    plan = drain(cloud((50, 35, 10), ((30, 10), (0, 1))))
    assert moves(plan) == [("vm0", "h", (0, 2)), ("vm0", "h", (1, 2))]
    assert plan.copied_gb == 40


def test_a_dedicated_disk_waits_for_the_drive_to_be_left():
    flavor = replace(ALONE, disks_gb=(30, 10))
    plan = drain(cloud((50, 99, 10), (flavor, (0, 1))))
    assert moves(plan) == [("vm0", "h", (0, 2)), ("vm0", "h", (1, 2))]


def test_disks_are_packed_where_the_emptiest_drive_would_strand_one():
    plan = drain(cloud((99, 6, 6), *(((gb,), (0,)) for gb in (3, 3, 2, 2, 2))))
    assert (len(plan.moves), plan.stays) == (5, ())


def test_the_room_on_the_host_goes_to_an_instance_that_cannot_migrate():
    pinned = {"hosts": frozenset()}
    plan = drain(cloud((99, 20), ((20,), (0,)), ((10,), (0,), pinned), other=(99,)))
    assert moves(plan) == [("vm0", "other", (0,)), ("vm1", "h", (1,))]


@pytest.mark.parametrize("rounds", [0, 12])
def test_a_migration_leaves_room_for_a_drive_move(monkeypatch, rounds):
    monkeypatch.setattr(drive_draining, "_EXACT_ROUNDS", rounds)
    instances = ((5, 20), (0, 1)), ((20,), (0,)), ((20,), (0,))
    plan = drain(cloud((99, 20), *instances, other=(25, 20)))
    assert [move.target for move in plan.moves] == ["other", "other", "h"]


def test_the_rest_is_packed_well_when_few_of_many_can_migrate():
    sizes = [3, 3, 2, 2, 2] + [7] * 12
    plan = drain(cloud((999, 6, 6), *(((gb,), (0,)) for gb in sizes), other=(7,) * 3))
    assert len(plan.stays) == 9


@pytest.mark.parametrize("rule", [{"group": "k"}, {"hosts": frozenset()}])
def test_one_that_cannot_migrate_changes_drives_on_a_disabled_full_host(rule):
    host = Host("h", 0, 0, (0, 0, 10), enabled=False, flavors=frozenset())
    assert moves(drain(cloud(host, ((10, 5), (0, 1), rule)))) == [("vm0", "h", (2, 1))]


def test_one_that_is_not_movable_stays():
    plan = drain(cloud((50, 50), ((10,), (0,), {"movable": False, "why": "locked"})))
    assert [stay.reason for stay in plan.stays] == ["locked"]


def test_those_that_may_not_change_drives_migrate():
    problem = cloud((50, 50), ((10,), (0,)), ((10,), (0,)), other=(99,))
    plan = drain(problem, drive_moves=frozenset({"vm1"}))
    assert sorted(moves(plan)) == [("vm0", "other", (0,)), ("vm1", "h", (1,))]


def test_a_disk_with_no_class_spares_one_that_is_asked_for():
    host = classed((50, "hdd"), (500, "nvme"), (20, "hdd"))
    assert moves(drain(cloud(host, ((10,), (0,)), (NVME, (1,))))) == [
        ("vm0", "h", (2,))
    ]


def test_two_disks_on_one_drive_end_on_two():
    [move] = drain(cloud((50, 50, 50), ((10, 10), (0, 0)))).moves
    assert sorted(move.disks) == [1, 2]


@pytest.mark.parametrize("limit", [{"max_moves": 2}, {"max_gb": 29}])
def test_budgets_count_only_the_disks_that_change(limit):
    plan = drain(cloud((99, 999, 99), *[((10, 200), (0, 1))] * 3), **limit)
    assert (len(plan.moves), plan.copied_gb) == (2, 20)
    assert ["limit on moves" in stay.reason for stay in plan.stays] == [True]


def test_no_disk_gives_way_unless_the_budget_lets_the_other_follow():
    plan = drain(cloud((50, 35, 10), ((30, 10), (0, 1))), max_moves=1)
    assert not plan.moves
    assert "limit on moves" in plan.stays[0].reason


@pytest.mark.parametrize(
    ("host", "instances", "lacks"),
    [
        ((50,), [((10,), (0,))], ","),
        ((50, 9), [((10,), (0,))], " with 10 GB free,"),
        ((50, 50), [((10, 5), (0, 1))], " with 10 GB free that keeps its disks on"),
        (classed((50, "nvme"), (50, "hdd")), [(NVME, (0,))], " of class nvme,"),
        ((50, 50), [(ALONE, (0,)), ((1,), (1,))], " with 10 GB free that is unused"),
        ((50, 50), [((5,), (0,)), (ALONE, (1,))], " with 5 GB free that is not dedic"),
    ],
)
def test_the_reason_says_what_the_host_lacks_and_why_it_cannot_migrate(
    host, instances, lacks
):
    first = (*instances[0], {"hosts": frozenset(), "why": "it has a PCI device"})
    [stay] = drain(cloud(host, first, *instances[1:])).stays
    assert stay.reason.startswith(f"its host has no other drive{lacks}")
    assert stay.reason.endswith("it cannot migrate: it has a PCI device")


@seeded
@hypothesis.given(st.integers(0, 10**6))
def test_the_fewest_stay_and_then_the_fewest_migrate(seed):
    problem = tiered(seed, hosts=2, instances=7, drives=(3, 3, 4))
    places = [(one.host, drive) for one in problem.instances for drive in one.disks]
    places = [place for place in places if places.count(place) <= 3]
    hypothesis.assume(places)
    host, drive = max(places, key=places.count)
    plan = engine.drain(problem, host, engine.Stop(), drive)
    result = drained(problem, replayed(problem, plan).instances, host, drive)
    assert result <= best_drain(problem, host, drive)
    assert len(plan.stays) == result[0]

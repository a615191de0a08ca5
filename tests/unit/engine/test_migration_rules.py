"""Consolidation and drains with classes, dedicated drives, racks and zones."""

from dataclasses import replace

import hypothesis
import pytest
from hypothesis import strategies as st

from nova_diskanti import engine
from nova_diskanti.engine.migration import exhaustive
from nova_diskanti.model import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Limits,
    Policy,
    Problem,
    Status,
)
from tests.unit.engine.move_oracle import best_reachable, reachable, replayed, tiered
from tests.unit.engine.test_properties import EXAMPLES, seeded

PLAIN = Flavor("f", 1, 1, (10,))
NVME = replace(PLAIN, classes=("nvme",))
ALONE = replace(PLAIN, dedicated=frozenset({0}))
fewer = hypothesis.settings(seeded, max_examples=EXAMPLES // 3)


def host(name, **fields):
    return replace(Host(name, 99, 99, (100, 100)), **fields)


def one_each(flavor, hosts, idle=(), across=None, most=1):
    """Return a cloud with an instance on each of ``hosts``, held to its zone."""
    groups = across and {"g": Group("g", Policy.ANTI_AFFINITY, most, across=across)}
    fleet = {one.name: one for one in (*hosts, *idle)}
    instances = [
        Instance(
            f"vm-{one.name}",
            "f",
            one.name,
            (0,),
            across and "g",
            hosts=one.zone and frozenset(h for h in fleet if fleet[h].zone == one.zone),
        )
        for one in hosts
    ]
    return Problem({"f": flavor}, fleet, groups or {}, tuple(instances))


def consolidate(problem, **limits):
    plan = engine.consolidate(problem, engine.Stop(), Limits(**limits))
    replayed(problem, plan)
    return plan


@fewer
@hypothesis.given(st.integers(0, 10**6))
def test_a_small_cloud_gets_the_least_cost_in_the_fewest_moves(seed):
    problem = tiered(seed, hosts=3, instances=4, drives=(2,))
    best = best_reachable(problem)
    plan = consolidate(problem)
    assert (plan.cost, len(plan.moves)) == best
    assert plan.status is Status.OPTIMAL
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exhaustive, "_MAX_HOSTS", 0)
        assert consolidate(problem).bound <= best[0]


@fewer
@hypothesis.given(st.integers(0, 10**6))
def test_a_drain_empties_a_host_whenever_its_instances_fit_elsewhere(seed):
    problem = tiered(seed, hosts=3, instances=5, broken=0)
    plan = engine.drain(problem, "h0", engine.Stop())
    left = {one.name for one in replayed(problem, plan).instances if one.host == "h0"}
    assert left == {stay.instance for stay in plan.stays}
    states = reachable(problem, lambda one: one.host == "h0")
    assert not left or all(any(i.host == "h0" for i in state) for _, state in states)


@pytest.mark.parametrize("seed", range(4))
def test_plans_for_larger_clouds_replay(seed):
    plan = consolidate(tiered(seed, hosts=20, instances=24))
    assert plan.bound <= plan.cost < plan.cost_before


def test_a_drive_move_makes_room_unless_it_is_not_allowed():
    flavors = {"f": replace(PLAIN, disks_gb=(50,)), "big": Flavor("big", 1, 1, (100,))}
    instances = [Instance(f"vm{k}", "f", "a", (k,)) for k in (0, 1)]
    instances.append(Instance("big", "big", "b", (0,)))
    hosts = {"a": host("a"), "b": host("b", disks_gb=(100,))}
    problem = Problem(flavors, hosts, {}, tuple(instances))
    plan = consolidate(problem)
    assert [(m.source, m.target) for m in plan.moves] == [("a", "a"), ("b", "a")]
    assert (plan.cost, plan.copied_gb) == (1, 150)
    plan = consolidate(problem, drive_moves=frozenset())
    assert (plan.cost, plan.status) == (2, Status.OPTIMAL)


TWENTY = [f"h{n}" for n in range(20)]


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (one_each(ALONE, [host(name) for name in TWENTY]), 10),
        (
            one_each(
                NVME,
                [host(h, disks_gb=(40, 999), classes=("nvme", "hdd")) for h in TWENTY],
                [host("cheap", disks_gb=(999,), classes=("hdd",), cost=0.5)],
            ),
            5,
        ),
        (one_each(PLAIN, [host(h, zone=f"z{n % 4}") for n, h in enumerate(TWENTY)]), 4),
        (
            one_each(
                PLAIN,
                [host(h, rack=f"r{n % 5}") for n, h in enumerate(TWENTY)],
                across=Across.RACK,
                most=4,
            ),
            5,
        ),
        (
            one_each(
                PLAIN,
                [host(h, rack=h, cost=3) for h in TWENTY],
                [host(f"cheap-{h}", rack=h) for h in TWENTY],
                Across.RACK,
            ),
            20,
        ),
    ],
    ids=["dedicated", "class", "zones", "racks", "within-racks"],
)
def test_the_bound_knows_each_rule_and_is_reached(problem, cost):
    plan = consolidate(problem)
    assert (plan.cost, plan.bound) == (cost, cost)


def test_disks_on_a_closed_drive_do_not_raise_the_bound(monkeypatch):
    monkeypatch.setattr(exhaustive, "_MAX_HOSTS", 0)
    problem = one_each(PLAIN, [host("a", disks_gb=(0, 10)), host("b", disks_gb=(10,))])
    pinned, other = problem.instances
    plan = consolidate(
        replace(problem, instances=(replace(pinned, movable=False), other))
    )
    assert (plan.cost, plan.bound) == (1, 1)


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (one_each(ALONE, [host(name) for name in TWENTY]), 11),
        (
            one_each(
                NVME,
                [host(h, disks_gb=(40, 999), classes=("nvme", "hdd")) for h in TWENTY],
            ),
            6,
        ),
        (one_each(PLAIN, [host(h, zone=f"z{n % 4}") for n, h in enumerate(TWENTY)]), 8),
        # A zone of one host has no spare host, and does not hold up the other.
        (one_each(PLAIN, [host(h, zone="a" if h == "h0" else "b") for h in TWENTY]), 3),
    ],
    ids=["dedicated", "class", "zones", "short-already"],
)
def test_a_spare_host_is_kept_of_what_is_scarce(problem, cost):
    assert consolidate(problem, spare_hosts=1).cost == cost


@pytest.mark.parametrize("across", [Across.RACK, Across.ZONE])
def test_a_drain_moves_a_member_within_its_own_rack_or_zone(across):
    east, west = ({across.value: name} for name in ("east", "west"))
    hosts = [host("a", **east), host("b", **west, enabled=False)]
    idle = [host("dear", **east, cost=9), host("cheap", **west)]
    plan = engine.drain(one_each(PLAIN, hosts, idle, across), "a", engine.Stop())
    assert [move.target for move in plan.moves] == ["dear"]


@pytest.mark.parametrize(
    ("problem", "word"),
    [
        (one_each(NVME, [host("a", classes=("nvme", "hdd"))], [host("b")]), "nvme"),
        (one_each(ALONE, [host("a"), host("b", disks_gb=(99,))]), "dedicated"),
        (
            one_each(PLAIN, [host("a"), host("b", rack="r2")], across=Across.RACK),
            "rack",
        ),
        (one_each(PLAIN, [host("a", zone="east")], [host("b")]), "zone east"),
        (
            one_each(
                PLAIN,
                [host("a", zone="east")],
                [host("b", zone="east", vcpus=0), host("c")],
            ),
            "zone east",
        ),
    ],
)
def test_the_reason_for_staying_names_what_is_short(problem, word):
    [stay] = engine.drain(problem, "a", engine.Stop()).stays
    assert word in stay.reason

"""The count of each flavor, against trying every layout."""

import functools
import itertools
import random

import numpy as np
import pytest

from nova_diskanti.engine.capacity import drive_capacity
from nova_diskanti.engine.capacity.flavors import capacity
from nova_diskanti.engine.packing import drives
from nova_diskanti.engine.packing.tags import TaggedDisk
from nova_diskanti.model import Flavor, Host, Instance, Ledger, Problem
from nova_diskanti.model.spread import Disk, Drive
from tests.unit import strategies
from tests.unit.engine.test_properties import EXAMPLES


@functools.cache
def by_search(disks, host, most):
    """The most instances, up to ``most``, that any layout on some drives holds."""
    best = 0
    for layout in itertools.permutations(range(len(host)), len(disks)):
        left = list(host)
        for index, disk in zip(layout, disks, strict=True):
            gb, name, _, _ = host[index]
            left[index] = Drive(gb - disk.gb, name, True, disk.dedicated)
        if best < most and all(map(Drive.takes, (host[d] for d in layout), disks)):
            rest = tuple(sorted(left, key=repr))
            best = max(best, 1 + by_search(disks, rest, most - 1))
    return best


@pytest.mark.parametrize("asked", [[0], [0, 0, 1, 2, 2, 3, 4]], ids=["plain", "tiered"])
def test_drives_hold_what_a_search_finds(asked):
    rng, loose, timid = random.Random(0), 0, 0
    for _ in range(40):
        sizes = rng.choices([0, 2, 3, 4, 5, 7], k=rng.randint(2, 3))
        tagged = [TaggedDisk(gb, rng.choice(asked)) for gb in sizes]
        disks = tuple(Disk(gb, tag // 2 or None, tag % 2) for gb, tag in tagged)
        free = np.array([rng.choices(range(-1, 15), k=4) for _ in range(10)])
        tags = np.array([rng.choices([1, 2, 3, 3, 5], k=4) for _ in range(10)])
        hosts = [
            tuple(Drive(gb, tag // 2, not tag % 2) for gb, tag in row)
            for row in np.dstack([free, tags]).tolist()
        ]
        true = np.array([by_search(disks, host, 6) for host in hosts])
        question = tagged, free, tags, np.full(len(hosts), 6)
        fit, most = drive_capacity.instances_that_fit(*question)
        assert fit.tolist() == most.tolist() == true.tolist(), (disks, hosts)
        fit, most = drive_capacity.instances_that_fit(*question, budget=0)
        assert (fit <= true).all() and (true <= most).all()
        loose, timid = loose + (most > true).sum(), timid + (fit < true).sum()
    # Neither the bound nor the greedy layout would have passed alone.
    assert loose and timid


@pytest.mark.parametrize("make", [strategies.problem, strategies.tiered_problem])
def test_a_cloud_holds_what_the_ledger_admits(make):
    for seed in range(EXAMPLES):
        problem = make(random.Random(seed))
        ledger = Ledger(problem)
        for room in capacity(problem):
            flavor, counts = problem.flavors[room.flavor], []
            for name, host in problem.hosts.items():
                free, indices = ledger.free[name], range(len(host.disks_gb))
                if any(
                    not ledger.objection(Instance("", flavor.name, name, layout))
                    for layout in itertools.permutations(indices, len(flavor.disks))
                ):
                    most = [free[r] // n for r, n in flavor.amounts.items() if n]
                    now = tuple(ledger.drive(name, index) for index in indices)
                    counts.append(by_search(flavor.disks, now, min([40, *most])))
            assert (room.fit, room.at_most) == (sum(counts), sum(counts)), seed
            assert room.hosts == len(counts)
            assert sum(room.limits.values()) == len(problem.hosts)


def test_a_class_or_dedication_is_named_where_it_is_the_limit():
    flavors = {
        "fast": Flavor("fast", 1, 1, (10, 400), classes=(None, "nvme")),
        "alone": Flavor("alone", 1, 1, (10, 10), dedicated=frozenset({1})),
    }
    hosts = [
        Host("mixed", 90, 99, (900, 900, 900), classes=("hdd", "hdd", "nvme")),
        Host("slow", 90, 99, (900, 900), classes=("hdd", "hdd")),
    ]
    fast, alone = capacity(Problem(flavors, {host.name: host for host in hosts}))
    assert (fast.fit, fast.limits) == (2, {"drive_class:nvme": 2})
    assert (alone.fit, alone.limits) == (2 + 1, {"dedicated_drive": 2})


def test_what_runs_out_first():
    flavors = {
        "db": Flavor("db", 2, 4, (10, 50)),
        "gpu": Flavor("gpu", 1, 8, (), {"VGPU": 1}),
        "huge": Flavor("huge", 99, 1),
        "nothing": Flavor("nothing", 0, 0),
    }
    hosts = [
        Host("cpu", 4, 99, (500, 500)),
        Host("cpu2", 5, 99, (500, 500)),
        Host("ram", 90, 12, (500, 500), {"VGPU": 4}),
        Host("space", 90, 99, (60, 60)),
        *(Host(f"one{n}", 90, 99, (500, 0)) for n in range(3)),
        Host("other", 90, 99, (500, 500), flavors=frozenset()),
        Host("off", 90, 99, (500, 500), enabled=False),
    ]
    db, gpu, huge = capacity(Problem(flavors, {host.name: host for host in hosts}))
    assert (db.fit, db.hosts, db.first) == (2 + 2 + 3 + 2, 4, "vcpus")
    assert db.limits == {
        "drive_count": 3,
        "vcpus": 2,
        "ram_mb": 1,
        "drive_space": 1,
        "not_permitted": 1,
        "disabled": 1,
    }
    # Hosts that never had a GPU are not what runs out.
    assert (gpu.fit, gpu.first, gpu.limits["VGPU"]) == (1, "ram_mb", 6)
    assert (huge.fit, huge.first) == (0, "vcpus")
    assert capacity(Problem(flavors, {}))[0].first is None


def test_a_vast_count_ends_with_a_range_or_the_truth():
    free = np.array([[10**9, 10**9, 10**8]])
    fit, most = drive_capacity.instances_that_fit(
        [TaggedDisk(gb) for gb in (7, 5, 3)],
        free,
        0 * free,
        np.array([drives.UNLIMITED]),
    )
    assert 0 < fit[0] <= 10**8 // 3 <= most[0]

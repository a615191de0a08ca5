"""The count of each flavor, against trying every layout."""

import functools
import itertools
import random

import numpy as np

from nova_diskanti.engine.capacity import drive_capacity
from nova_diskanti.engine.capacity.flavors import capacity
from nova_diskanti.engine.packing import drives
from nova_diskanti.model import Flavor, Host, Instance, Ledger, Problem
from tests.unit import strategies


@functools.cache
def by_search(sizes, free, most):
    """The most instances, up to ``most``, that any layout holds."""
    best = 0
    for layout in itertools.permutations(range(len(free)), len(sizes)):
        left = list(free)
        for drive, size in zip(layout, sizes, strict=True):
            left[drive] -= size
        if best < most and all(left[drive] >= 0 for drive in layout):
            best = max(best, 1 + by_search(sizes, tuple(sorted(left)), most - 1))
    return best


def test_drives_hold_what_a_search_finds():
    rng, loose, timid = random.Random(0), 0, 0
    for _ in range(40):
        sizes = sorted(rng.choices([0, 2, 3, 4, 5, 7], k=rng.randint(2, 3)))[::-1]
        rows = [sorted(rng.choices(range(-1, 15), k=4))[::-1] for _ in range(10)]
        free, wanted = np.array(rows), np.full(len(rows), 6)
        true = np.array([by_search(tuple(sizes), tuple(row), 6) for row in rows])
        fit, most = drive_capacity.instances_that_fit(sizes, free, wanted)
        assert fit.tolist() == most.tolist() == true.tolist(), (sizes, rows)
        fit, most = drive_capacity.instances_that_fit(sizes, free, wanted, budget=0)
        assert (fit <= true).all() and (true <= most).all()
        loose, timid = loose + (most > true).sum(), timid + (fit < true).sum()
    # Neither the bound nor the greedy layout would have passed alone.
    assert loose and timid


def test_a_cloud_holds_what_the_ledger_admits():
    for seed in range(150):
        problem = strategies.problem(random.Random(seed))
        ledger = Ledger(problem)
        for room in capacity(problem):
            flavor, counts = problem.flavors[room.flavor], []
            for name, host in problem.hosts.items():
                free = ledger.free[name]
                layouts = itertools.permutations(
                    range(len(host.disks_gb)), len(flavor.disks_gb)
                )
                if any(
                    not ledger.objection(Instance("", flavor.name, name, layout))
                    for layout in layouts
                ):
                    most = [free[r] // n for r, n in flavor.amounts.items() if n]
                    room_gb = tuple(ledger.drives[name])
                    counts.append(by_search(flavor.disks_gb, room_gb, min([40, *most])))
            assert (room.fit, room.at_most) == (sum(counts), sum(counts)), seed
            assert room.hosts == len(counts)
            assert sum(room.limits.values()) == len(problem.hosts)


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
        [7, 5, 3], free, np.array([drives.UNLIMITED])
    )
    assert 0 < fit[0] <= 10**8 // 3 <= most[0]

"""What a snapshot works out for itself: drives, layouts, claims and names."""

import pytest

from nova_diskanti.collector import flavor_resources
from nova_diskanti.collector.records import NovaFlavor
from nova_diskanti.model import Flavor, Host, Problem
from nova_diskanti.snapshot import storage
from nova_diskanti.snapshot.assumptions import Assumptions
from nova_diskanti.snapshot.naming import Names


def test_the_last_pattern_counts_and_any_beats_all_hosts():
    assumed = Assumptions([("a*", (1,)), ("ab*", (2,)), ("*", (3,)), ("*", (4,))])
    assert [assumed.drives_of(h) for h in ("a", "abc", "c")] == [(1,), (2,), (4,)]
    assert Assumptions().drives_of("a") == ()


def test_disks_go_largest_first_to_the_emptiest_drives():
    assert storage.assign([100, 60], [[10], [5, 70], [20]]) == [(1,), (1, 0), (1,)]
    assert storage.assign([100, 60], [[1, 2, 3]]) == [(0, 1, 0)]


@pytest.mark.parametrize(
    ("asked", "total", "kept"), [(10, 100, False), (10, 99, True), (11, 100, True)]
)
def test_the_total_of_disk_is_kept_only_where_it_binds(asked, total, kept):
    flavor = Flavor("f", 1, 1, (10,), {"DISK_GB": asked})
    host = Host("h", 1, 1, (50, 50), {"DISK_GB": total})
    problem = storage.without_total(Problem({"f": flavor}, {"h": host}))
    assert bool(problem.flavors["f"].resources) == kept
    assert bool(problem.hosts["h"].resources) == kept


@pytest.mark.parametrize(
    ("specs", "pinning", "expected"),
    [
        ({"resources:VGPU": "many"}, True, {"VCPU": 4}),
        (
            {"resources1:VGPU": "1", "resources_b:VGPU": "2"},
            True,
            {"VCPU": 4, "VGPU": 3},
        ),
        ({"resources:VCPU": "0", "resources:CUSTOM_X": "1"}, True, {"CUSTOM_X": 1}),
        ({"hw:cpu_policy": "dedicated"}, False, {"VCPU": 4}),
        (
            {"hw:cpu_policy": "dedicated", "hw:emulator_threads_policy": "isolate"},
            True,
            {"PCPU": 5},
        ),
    ],
)
def test_what_a_flavor_claims(specs, pinning, expected):
    spec = NovaFlavor("f", 4, 512, 10, 20, 1, tuple(specs.items()))
    usual = {"MEMORY_MB": 512, "DISK_GB": 31}
    assert flavor_resources.amounts(spec, pinning=pinning) == usual | expected


def test_names_never_collide():
    wanted = {"1": "a", "2": "a", "3": "a (1)", "4": "", "5": "\x1b[2J", "6": "b"}
    assert list(Names().take_all(wanted).values()) == [
        *("a (1)", "a (2)", "a (1) 2", "(4)", "\\x1b[2J", "b")
    ]

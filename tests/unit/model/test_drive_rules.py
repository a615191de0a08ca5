"""Classes, dedicated drives, racks and zones, in the ledger and in its moves."""

import itertools
import random
from dataclasses import replace

import pytest

from nova_diskanti.exception import InvalidPlan, InvalidProblem
from nova_diskanti.model import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Ledger,
    Move,
    Policy,
    Problem,
    Request,
)
from nova_diskanti.model.spread import Disk, Drive, choose_drives
from tests.unit.engine import move_oracle

FLAVORS = {
    "plain": Flavor("plain", 1, 1, (10,)),
    "pair": Flavor("pair", 1, 1, (10, 20)),
    "fast": Flavor("fast", 1, 1, (10,), classes=("nvme",)),
    "alone": Flavor("alone", 1, 1, (10,), dedicated=frozenset({0})),
}
HOST = Host("a", 9, 9, (30, 30, 30), classes=("nvme", "hdd", "hdd"))


def ledger(*instances, hosts=(HOST,), **group):
    groups = {"g": Group("g", Policy.ANTI_AFFINITY, **group)}
    return Ledger(Problem(FLAVORS, {h.name: h for h in hosts}, groups, instances))


def on(flavor, *disks, host="a", **fields):
    return Instance(f"{flavor}-{host}{disks}", flavor, host, disks, **fields)


@pytest.mark.parametrize(
    ("running", "host", "new", "why"),
    [
        ([], HOST, on("fast", 1), "drive 1 is not of class nvme"),
        ([], replace(HOST, classes=()), on("fast", 0), "not of class nvme"),
        ([], replace(HOST, drive_names=("/a", "/b", "/c")), on("fast", 1), "drive /b"),
        ([on("plain", 1)], HOST, on("alone", 1), "dedicated disk would share"),
        ([on("alone", 1)], HOST, on("plain", 1), "dedicated disk would share"),
        ([], replace(HOST, used_drives=frozenset({1})), on("alone", 1), "dedicated"),
        ([], replace(HOST, dedicated_drives=frozenset({1})), on("plain", 1), "share"),
    ],
)
def test_a_drive_refuses_a_disk(running, host, new, why):
    books = ledger(*running, hosts=[host])
    assert why in books.objection(new)
    assert why in Ledger(books.remaining()).objection(new)


def test_a_drive_is_free_again_once_its_dedicated_disk_is_gone():
    books = ledger(on("alone", 1))
    books.remove(on("alone", 1))
    assert books.drives_of("a") == HOST.drives


def test_drives_are_chosen_whenever_a_choice_exists():
    rng, classes = random.Random(0), [None, None, "ssd", "hdd"]
    for _ in range(1000):
        disks = [
            Disk(rng.randint(1, 4), rng.choice(classes), rng.random() < 0.2)
            for _ in range(rng.randint(0, 3))
        ]
        drives = [
            Drive(rng.randint(1, 6), rng.choice(classes), rng.random() < 0.3)
            for _ in range(4)
        ]
        valid = [
            chosen
            for chosen in itertools.permutations(range(4), len(disks))
            if all(drives[d].takes(x) for d, x in zip(chosen, disks, strict=True))
        ]
        assert choose_drives(disks, drives) in (valid or [None])


def test_a_disk_with_no_class_takes_a_wanted_class_last():
    assert ledger().drives_for("pair", "a") == (2, 1)
    assert ledger(on("alone", 1), on("alone", 2)).drives_for("plain", "a") == (0,)


RACKED = [
    replace(HOST, name=name, rack=rack, zone=zone)
    for name, rack, zone in [
        ("a", "r1", "east"),
        ("b", "r1", "east"),
        ("c", "r2", "east"),
        ("d", None, None),
        ("e", None, None),
    ]
]


@pytest.mark.parametrize(
    ("group", "admitted"),
    [
        ({"occupants": {"a": 1, "d": 1}}, "bce"),
        ({"occupants": {"a": 1, "d": 1}, "across": Across.RACK}, "ce"),
        ({"occupants": {"a": 1}, "across": Across.RACK, "max_per_host": 2}, "abcde"),
        ({"elsewhere": {"r2": 1}, "across": Across.RACK}, "abde"),
        ({"occupants": {"a": 1}, "across": Across.ZONE}, "de"),
        ({"occupants": {"d": 1}, "across": Across.ZONE}, "abc"),
    ],
)
def test_a_group_counts_its_members_by_host_rack_or_zone(group, admitted):
    books = ledger(hosts=RACKED, **group)
    assert "".join(h for h in "abcde" if books.admits("g", h)) == admitted


def test_a_member_moves_within_its_rack_but_not_into_anothers():
    one, other = (on("plain", 1, host=name, group="g") for name in "ac")
    books = ledger(one, other, hosts=RACKED, across=Across.RACK)
    books.move(one, Move(one.name, "a", "b", (1,)))
    with pytest.raises(InvalidPlan, match="group g, which is across racks"):
        books.move(other, Move(other.name, "c", "a", (1,)))


@pytest.mark.parametrize(
    ("instance", "disks", "why"),
    [
        (on("pair", 0, 1), (0, 1), "changes neither"),
        (on("pair", 0, 1), (1, 1), "share a drive"),
        (on("pair", 0, 1), (3, 1), "no drive 3"),
        (on("pair", 0, 1, movable=False), (2, 1), "may not move"),
        (on("fast", 0), (1,), "not of class nvme"),
        # Each source is held until the move has landed.
        (on("pair", 2, 0), (0, 2), "drive 2 has less than 20 GB"),
    ],
)
def test_a_drive_move_that_breaks_a_rule_changes_nothing(instance, disks, why):
    books = ledger(instance, on("plain", 2))
    before = books.drives_of("a")
    with pytest.raises(InvalidPlan, match=why):
        books.move(instance, Move(instance.name, "a", "a", disks))
    assert books.drives_of("a") == before


def test_a_drive_move_needs_nothing_but_room_for_the_disks_that_change():
    host = Host("a", 0, 0, (10, 0, 10), enabled=False)
    old = on("pair", 0, 1, hosts=frozenset(), group="g")
    books = ledger(old, hosts=[host])
    assert books.move(old, Move(old.name, "a", "a", (2, 1))).disks == (2, 1)
    assert (books.drives["a"], books.free["a"]["vcpus"]) == ([10, -20, 0], -1)


def test_the_ledger_allows_the_very_moves_that_the_oracle_does():
    verdicts = set()
    for seed in range(60):
        problem = move_oracle.tiered(seed, hosts=4, instances=8, broken=0.2)
        books, running = Ledger(problem), problem.instances
        for old, host in itertools.product(running, problem.hosts.values()):
            drives = range(len(host.disks_gb))
            for disks in itertools.product(drives, repeat=len(old.disks)):
                allowed = bool(
                    move_oracle.step(problem, running, old, host.name, disks)
                )
                assert allowed != bool(books.move_objection(old, host.name, disks))
                verdicts.add((allowed, host.name == old.host))
    assert len(verdicts) == 4


def test_a_request_is_narrowed_to_its_zone():
    requests = (
        Request("plain", zone="east"),
        Request("plain", 1, None, frozenset("ad"), "east"),
    )
    problem = Problem(FLAVORS, {h.name: h for h in RACKED}, requests=requests)
    assert [one.hosts for one in problem.requests] == [set("abc"), set("a")]


def test_each_disk_or_none_has_an_entry_in_classes():
    with pytest.raises(InvalidProblem, match="1 classes for 2 entries"):
        Flavor("f", 1, 1, (10, 20), classes=("ssd",))


def test_a_drive_is_found_by_its_name_or_its_index():
    host = replace(HOST, drive_names=("/srv/a", "/srv/b", "0"))
    typed = ("/srv/b", "/srv/b/", "1", "01", "0")
    assert [host.find_drive(text) for text in typed] == [1, 1, 1, 1, 2]
    with pytest.raises(InvalidProblem, match="did you mean '/srv/b'"):
        host.find_drive("srv/b")
    with pytest.raises(InvalidProblem, match="no drive '3'; it has 3: give an index"):
        HOST.find_drive("3")

"""Finding the drive that an operator names."""

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.collector.records import Drive, Tree
from nova_diskanti.exception import InvalidProblem

GONE = {drives.UNAVAILABLE_TRAIT, drives.Reason.REMOVED.trait}
TRAITS = {
    "p-a": drives.location_traits("/srv/a", "/dev/sda"),
    "p-old": drives.location_traits("/srv/b", "/dev/sdb") | GONE,
    "p-new": drives.location_traits("/srv/b", "/dev/sdb"),
    "p-bare": set(),
}
TREE = Tree(drives=[Drive(uuid, uuid[2:]) for uuid in TRAITS], traits=TRAITS)


@pytest.mark.parametrize("text", ["a", "P-A", "/srv/a", " /srv//a/", "/dev/sda"])
def test_each_name_of_a_drive(text):
    assert TREE.find_drive(text).id == TREE.find_drive(text, removed=True).id == "a"


def test_two_drives_at_one_mount_point():
    assert TREE.find_drive("/srv/b").id == "new"
    assert TREE.find_drive("/srv/b", removed=True).id == "old"
    twice = Tree(drives=TREE.drives, traits=TRAITS | {"p-new": TRAITS["p-old"]})
    with pytest.raises(InvalidProblem, match=r"2 drives are at .*: old \(.*, new \("):
        twice.find_drive("/srv/b", removed=True)


def test_an_unknown_drive():
    with pytest.raises(InvalidProblem, match=r"a \('/srv/a', '/dev/sda'\), .*, bare$"):
        TREE.find_drive("/srv")
    with pytest.raises(InvalidProblem, match="reports no drives"):
        Tree().find_drive("")

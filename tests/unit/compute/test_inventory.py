"""Reporting drives, on Nova's own provider tree."""

import dataclasses
import itertools
import uuid
from pathlib import Path

import pytest
from nova.compute import provider_tree

from nova_diskanti.cloud import drives as records
from nova_diskanti.cloud.backends import TRAITS
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.compute import inventory
from nova_diskanti.compute.drives import Drive
from nova_diskanti.compute.inventory import Usage
from nova_diskanti.compute.probe import Space

NODE = str(uuid.UUID(int=1))
GB = 2**30
FULL = {records.UNAVAILABLE_TRAIT, Reason.FULL.trait}


def drive(name="a", size=100, foreign=0, disks=0, **fields):
    space = Space(size * GB, (size - foreign - disks) * GB, disks * GB)
    return Drive(name, Path(name), Path("/srv", name), space, **fields)


A, B = drive(), drive("b", 300, disks=298)
GONE = drive(size=0, reason=Reason.UNMOUNTED, problem="gone")
PROVIDER = inventory.provider_uuid(NODE, "a")


@pytest.fixture
def tree():
    tree = provider_tree.ProviderTree()
    tree.new_root("node", NODE)
    report(tree, A, B)
    return tree


def report(tree, *drives, used=1, dedicated=False, ratio=1.5):
    disk = {"total": 7, "max_unit": 7, "reserved": 0, "allocation_ratio": 1.0}
    tree.update_inventory("node", {"DISK_GB": disk})
    usage = None if used is None else Usage(used, dedicated)
    inventory.report(tree, "node", drives, 2, ratio, "qcow2", lambda provider: usage)


def stock(tree):
    return tree.data(PROVIDER).inventory[records.RESOURCE_CLASS]


def capacity(tree):
    """As Placement computes it."""
    one = stock(tree)
    return int((one["total"] - one["reserved"]) * one["allocation_ratio"])


def reserve(tree, gb):
    by_hand = {records.RESOURCE_CLASS: stock(tree) | {"reserved": gb}}
    tree.update_inventory(PROVIDER, tree.data(PROVIDER).inventory | by_hand)


def traits(tree):
    return tree.data(PROVIDER).traits


def test_each_drive_is_a_child_and_the_node_has_their_sum(tree):
    assert tree.data("node_DISKANTI_a").uuid == PROVIDER
    assert tree.data(PROVIDER).parent_uuid == NODE
    wanted = {"total": 100, "reserved": 2, "allocation_ratio": 1.5, "max_unit": 150}
    assert stock(tree).items() >= wanted.items()
    disk = tree.data("node").inventory["DISK_GB"]
    assert (disk["total"], disk["allocation_ratio"]) == (400, 1.5)


def test_what_an_operator_set_is_kept(tree):
    reserve(tree, 100)
    tree.add_traits(PROVIDER, records.DRAINING_TRAIT)
    report(tree, A, B)
    assert stock(tree)["reserved"] == 100
    mount = records.location_traits("/srv/a", None)
    assert traits(tree) == {records.DRAINING_TRAIT, TRAITS["qcow2"], *mount}


def test_a_missing_drive_is_closed_and_keeps_its_size(tree):
    for _ in range(2):
        report(tree, GONE, B, used=0)
    assert records.reason(traits(tree)) is Reason.UNMOUNTED
    assert records.is_unreadable(traits(tree))
    assert stock(tree)["total"] == 100
    assert tree.data("node").inventory["DISK_GB"]["total"] == 400
    report(tree, A, B)
    assert records.is_open(tree.data(PROVIDER).traits)


@pytest.mark.parametrize("in_use", [True, False])
def test_a_retired_drive_is_closed_first_and_removed_once_unclaimed(tree, in_use):
    retired = dataclasses.replace(GONE, retired=True)
    report(tree, retired, B, used=0)
    assert tree.exists(PROVIDER)
    for _ in range(2):
        report(tree, retired, B, used=int(in_use))
    assert tree.exists(PROVIDER) == in_use


def test_the_hypervisors_figures_are_those_of_the_usable_drives():
    assert inventory.local_gb_info([GONE, B]) == {"total": 300, "free": 2, "used": 298}


def test_a_drive_reports_its_class_and_place_as_they_change(tree):
    tree.add_traits(PROVIDER, "CUSTOM_MINE")
    for name, device in (("ssd", "/dev/sdb"), ("fast", "/dev/sdc"), (None, None)):
        report(tree, drive(drive_class=name, device=device))
        assert records.drive_class(traits(tree)) == name
        assert records.device(traits(tree)) == device
        assert records.mount_point(traits(tree)) == "/srv/a"
    assert "CUSTOM_MINE" in traits(tree)
    assert tree.data(PROVIDER).inventory[records.DEDICATED_CLASS]["total"] == 1


def test_other_files_lower_the_offer_and_a_disk_that_grows_does_not(tree):
    for disks in (0, 20):
        report(tree, drive(foreign=40, disks=disks), used=30)
        assert capacity(tree) == (100 - 40 - 2) * 1.5
        assert records.is_open(traits(tree))
    report(tree, A)
    assert stock(tree)["total"] == 100


def test_a_drive_whose_thin_disks_cannot_grow_is_closed_until_they_can(tree):
    report(tree, drive(foreign=70, disks=5), used=60)
    assert traits(tree) >= FULL
    assert not records.is_unreadable(traits(tree))
    assert capacity(tree) == 60
    report(tree, drive(foreign=50, disks=5), used=60)
    assert not traits(tree) & FULL


@pytest.mark.parametrize("ratio", [0.7, 1.0, 1.1, 1.5, 3.0])
def test_no_amount_of_other_files_puts_a_drive_over_capacity(tree, ratio):
    most = int(98 * ratio)
    for used, foreign in itertools.product(range(0, most + 1, 7), range(0, 101, 9)):
        report(tree, drive(foreign=foreign), used=used, ratio=ratio)
        assert used <= capacity(tree)
        assert used <= stock(tree)["max_unit"]
        real = int((98 - foreign) * ratio)
        if records.is_open(traits(tree)):
            assert capacity(tree) <= real or capacity(tree) - used < ratio


def test_what_an_operator_reserved_outlasts_a_full_drive(tree):
    reserve(tree, 30)
    for _ in range(2):
        report(tree, drive(foreign=90), used=0)
        assert traits(tree) >= FULL
    report(tree, A)
    assert (stock(tree)["total"], stock(tree)["reserved"]) == (100, 30)


def test_a_drive_that_was_reserved_whole_stays_so_when_space_is_freed(tree):
    report(tree, drive(foreign=40))
    reserve(tree, stock(tree)["total"])
    report(tree, A)
    assert capacity(tree) == 0


def test_a_dedicated_drives_capacity_stays_what_its_disk_holds(tree):
    report(tree, drive(foreign=41))
    held = capacity(tree)
    for foreign, ratio, reserved in ((0, 1.5, 2), (80, 1.0, 9), (0, 4.0, 2)):
        reserve(tree, reserved)
        report(tree, drive(foreign=foreign), used=held, dedicated=True, ratio=ratio)
        assert capacity(tree) == held <= stock(tree)["max_unit"]
        assert records.is_open(traits(tree))
    report(tree, A, used=0)
    assert capacity(tree) == 98 * 1.5


def test_a_dedicated_claim_of_an_old_capacity_leaves_no_space_beside_it(tree):
    report(tree, A, used=90, dedicated=True)
    assert capacity(tree) == 90


def test_an_inventory_stays_while_its_allocations_are_unknown(tree):
    report(tree, drive(foreign=70), used=60)
    report(tree, drive(foreign=90), used=None)
    assert capacity(tree) == 60
    assert traits(tree) >= FULL

"""Reporting drives, on Nova's own provider tree."""

import dataclasses
import uuid
from pathlib import Path

import pytest
from nova.compute import provider_tree

from nova_diskanti.cloud import drives as records
from nova_diskanti.cloud.backends import TRAITS
from nova_diskanti.compute import inventory
from nova_diskanti.compute.drives import Drive

NODE = str(uuid.UUID(int=1))
A, B = Drive("a", Path("a"), 100, 2**30), Drive("b", Path("b"), 300, 2**31)
GONE = Drive("a", Path("a"), problem="gone")
PROVIDER = inventory.provider_uuid(NODE, "a")


@pytest.fixture
def tree():
    tree = provider_tree.ProviderTree()
    tree.new_root("node", NODE)
    report(tree, A, B)
    return tree


def report(tree, *drives, in_use=True):
    disk = {"total": 7, "max_unit": 7, "reserved": 0, "allocation_ratio": 1.0}
    tree.update_inventory("node", {"DISK_GB": disk})
    inventory.report(tree, "node", drives, 2, 1.5, "qcow2", lambda provider: in_use)


def stock(tree):
    return tree.data(PROVIDER).inventory[records.RESOURCE_CLASS]


def test_each_drive_is_a_child_and_the_node_has_their_sum(tree):
    assert tree.data("node_DISKANTI_a").uuid == PROVIDER
    assert tree.data(PROVIDER).parent_uuid == NODE
    wanted = {"total": 100, "reserved": 2, "allocation_ratio": 1.5, "max_unit": 150}
    assert stock(tree).items() >= wanted.items()
    disk = tree.data("node").inventory["DISK_GB"]
    assert (disk["total"], disk["allocation_ratio"]) == (400, 1.5)


def test_what_an_operator_set_is_kept(tree):
    by_hand = {**stock(tree), "reserved": 100}
    tree.update_inventory(PROVIDER, {records.RESOURCE_CLASS: by_hand})
    tree.add_traits(PROVIDER, records.DRAINING_TRAIT)
    report(tree, A, B)
    assert stock(tree)["reserved"] == 100
    assert tree.data(PROVIDER).traits == {records.DRAINING_TRAIT, TRAITS["qcow2"]}


def test_a_missing_drive_is_closed_and_keeps_its_size(tree):
    for _ in range(2):
        report(tree, GONE, B, in_use=False)
    assert not records.is_open(tree.data(PROVIDER).traits)
    assert stock(tree)["total"] == 100
    assert tree.data("node").inventory["DISK_GB"]["total"] == 400
    report(tree, A, B)
    assert records.is_open(tree.data(PROVIDER).traits)


@pytest.mark.parametrize("in_use", [True, False])
def test_a_retired_drive_is_closed_first_and_removed_once_unclaimed(tree, in_use):
    retired = dataclasses.replace(GONE, retired=True)
    report(tree, retired, B, in_use=False)
    assert tree.exists(PROVIDER)
    for _ in range(2):
        report(tree, retired, B, in_use=in_use)
    assert tree.exists(PROVIDER) == in_use


def test_the_hypervisors_figures_are_those_of_the_usable_drives():
    assert inventory.local_gb_info([GONE, B]) == {"total": 300, "free": 2, "used": 298}

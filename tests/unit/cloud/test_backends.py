from types import SimpleNamespace

import pytest

from nova_diskanti.cloud import backends
from nova_diskanti.cloud.backends import Operation, Source

COLD, LIVE, EVACUATE = Operation


@pytest.mark.parametrize(
    ("here", "there", "cold", "live", "evacuate"),
    [
        ("rbd", "rbd", True, True, True),
        ("rbd", "rbd:slow", False, False, False),
        ("rbd", "qcow2", False, False, False),
        ("rbd", "files", False, False, False),
        ("qcow2", "rbd", False, False, True),
        ("lvm", "flat", False, False, True),
        ("flat", "qcow2", True, False, True),
        ("qcow2", "flat", True, False, True),
        ("files", "flat", True, True, True),
        ("qcow2", None, None, None, True),
        (None, "qcow2", None, None, None),
    ],
)
def test_which_back_ends_disks_can_move_between(here, there, cold, live, evacuate):
    found = [Source("a", here, way).reaches("b", there) for way in Operation]
    assert found == [cold, live, evacuate]


def test_what_is_not_known_is_left_to_an_administrator():
    assert Source("a", None, COLD).permits("b", None, named=False)
    assert Source("a", None, COLD).permits("a", None, named=False)
    assert not Source("a", None, COLD).permits("b", "qcow2", named=False)
    assert Source("a", None, COLD).permits("b", "qcow2", named=True)
    assert not Source("a", "rbd", COLD).permits("b", "qcow2", named=True)


@pytest.mark.parametrize(
    ("words", "traits", "default", "expected"),
    [
        ([], None, None, None),
        ([], None, "RAW", "flat"),
        (["rbd"], None, "qcow2", "rbd"),
        (["raw", "flat"], None, None, "flat"),
        (["rbd", "qcow2"], None, "qcow2", None),
        (["ceph"], None, "qcow2", None),
        (["rbd"], {"CUSTOM_DISKANTI_IMAGES_FLAT"}, None, "flat"),
        ([], set(), "rbd", "files"),
    ],
)
def test_a_hosts_back_end(words, traits, default, expected):
    aggregates = [SimpleNamespace(metadata={"diskanti:images_type": w}) for w in words]
    state = SimpleNamespace(aggregates=aggregates, hypervisor_type="QEMU")
    assert backends.images_type(state, traits, default) == expected

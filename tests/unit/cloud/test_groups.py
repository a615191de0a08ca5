import types

import pytest

from nova_diskanti.cloud import disks, groups
from nova_diskanti.model import Across


def flavor(value=None):
    specs = {"Diskanti:anti_affinity": value} if value else {}
    return types.SimpleNamespace(name="f", extra_specs=specs)


def test_a_flavor_keeps_members_on_different_hosts_unless_it_says_more():
    assert groups.across(flavor()) is Across.HOST
    assert groups.across(flavor(" Rack ")) is Across.RACK
    with pytest.raises(disks.InvalidLayout, match=r"'row'.* host, rack, zone"):
        groups.across(flavor("row"))


@pytest.mark.parametrize(
    ("values", "expected"),
    [([], "host"), ([None, "rack", "row"], "rack"), (["zone", "rack"], "zone")],
)
def test_a_group_has_the_widest_valid_rule(values, expected):
    assert groups.widest(map(flavor, values)) == expected

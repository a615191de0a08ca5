import types

import pytest

from nova_diskanti.cloud import aggregates


def settings(*metadata):
    return aggregates.settings(
        types.SimpleNamespace(name="agg", metadata=each) for each in metadata
    )


def test_the_highest_cost_and_every_flavor_count():
    found = settings(
        {"diskanti:cost": "3", "diskanti:flavors": "a, B", "diskanti:flavors2": "c"},
        {" Diskanti: COST ": " 7.5 ", "diskanti:flavors": "42"},
        {"cost": "99"},
    )
    assert found == aggregates.Settings(7.5, 0, frozenset({"a", "b", "c", "42"}))
    assert found.permits(types.SimpleNamespace(name="b", flavorid="1"))
    assert found.permits(types.SimpleNamespace(name="other", flavorid="42"))
    assert not found.permits(types.SimpleNamespace(name="other", flavorid="1"))


@pytest.mark.parametrize("value", ["free", "", "-1", "nan", "inf", "1e30"])
def test_a_bad_cost_is_ignored_with_one_warning(value, caplog):
    for _ in range(2):
        assert settings({"diskanti:cost": value}) == aggregates.Settings()
    assert caplog.text.count("Ignoring diskanti:cost") == 1


def test_a_cost_of_zero_is_a_cost():
    assert settings({"diskanti:cost": "0"}).cost == 0


def test_a_large_host_costs_more_than_one_half_and_less_than_two():
    half = aggregates.default_cost(32, 131072, 4)
    assert half < aggregates.default_cost(64, 262144, 8) < 2 * half


def test_a_host_has_one_rack_whatever_the_order_of_its_aggregates():
    racks = [{"Diskanti:Rack": " R2 "}, {"diskanti:rack": "r1"}, {"rack": "r0"}]
    assert settings(*racks).rack == settings(*racks[::-1]).rack == "r1"
    assert aggregates.parse({"diskanti:rack": " "})[1] == ["diskanti:rack=''"]


def test_a_host_in_no_zone_is_in_the_default_one():
    plain, east = (
        types.SimpleNamespace(metadata=each)
        for each in ({}, {"availability_zone": "East"})
    )
    assert aggregates.zone([plain, east], "nova") == "East"
    assert aggregates.zone([plain], "nova") == "nova"

from datetime import UTC, datetime

import pytest

from nova_diskanti.consolidator.window import Window
from nova_diskanti.exception import DiskantiError

MON, FRI, SAT, SUN = 1, 5, 6, 7  # Of January 2024.


@pytest.mark.parametrize(
    ("periods", "day", "hour", "is_open"),
    [
        ([], MON, 12, True),
        (["22:00-06:00"], MON, 22, True),
        (["22:00-06:00"], MON, 5, True),
        (["22:00-06:00"], MON, 6, False),
        (["Fri 22:00 - 6:00"], SAT, 3, True),
        (["fri 22:00-06:00"], FRI, 3, False),
        (["sat-mon 00:00-24:00"], MON, 23, True),
        (["sat-mon 00:00-24:00"], MON + 1, 0, False),
        (["mon-fri 01:00-02:00", "sun 12:00-13:00"], SUN, 12, True),
    ],
)
def test_periods(periods, day, hour, is_open):
    now = datetime(2024, 1, day, hour, tzinfo=UTC)
    assert Window(periods, "UTC").is_open(now) is is_open


@pytest.mark.parametrize("period", ["night", "25:00-03:00", "02:00-02:00", "mon"])
def test_a_wrong_period_is_named(period):
    with pytest.raises(DiskantiError, match=period):
        Window([period], "UTC")


def test_a_wrong_zone_is_named():
    with pytest.raises(DiskantiError, match="Mars/Olympus"):
        Window([], "Mars/Olympus")

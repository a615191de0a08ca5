"""The maintenance window: when migrations may start."""

import re
import zoneinfo
from collections.abc import Iterable
from datetime import datetime

from nova_diskanti.exception import DiskantiError

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = 24 * 60
_WEEK = 7 * _DAY
_NAME = f"({'|'.join(_DAYS)})"
_TIME = r"((?:[01]?\d|2[0-3]):[0-5]\d|24:00)"
_PERIOD = re.compile(rf"(?:{_NAME}(?:\s*-\s*{_NAME})?\s+)?{_TIME}\s*-\s*{_TIME}")


class Window:
    """Weekly periods of wall-clock time. With none, it is always open."""

    def __init__(self, periods: Iterable[str], timezone: str) -> None:
        try:
            self._zone = zoneinfo.ZoneInfo(timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise DiskantiError(f"timezone: no zone is called {timezone!r}") from None
        self._spans = [span for period in periods for span in _spans(period)]

    def is_open(self, now: datetime) -> bool:
        local = now.astimezone(self._zone)
        minute = local.weekday() * _DAY + local.hour * 60 + local.minute
        return not self._spans or any(
            (minute - start) % _WEEK < length for start, length in self._spans
        )


def _spans(period: str) -> list[tuple[int, int]]:
    """Return the start, in minutes of the week, and the length of each occurrence."""
    match = _PERIOD.fullmatch(period.strip().lower())
    if not match or _minutes(match[3]) == _minutes(match[4]):
        raise DiskantiError(
            f"window: {period!r} is not a period such as '22:00-06:00' or "
            "'sat-sun 00:00-24:00'"
        )
    first = _DAYS.index(match[1] or "mon")
    last = _DAYS.index(match[2] or match[1] or "sun")
    start = _minutes(match[3])
    length = (_minutes(match[4]) - start) % _DAY or _DAY
    days = range(first, first + (last - first) % 7 + 1)
    return [(day * _DAY + start, length) for day in days]


def _minutes(time: str) -> int:
    hours, minutes = time.split(":")
    return int(hours) * 60 + int(minutes)

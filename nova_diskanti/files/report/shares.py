"""Shares as percentages, rounded so that none overstates the result."""

import math


def percent(share: float) -> str:
    """Round to a whole percentage, but never to none or all from near it."""
    if 0 < share < 0.01:
        return "<1%"
    return "99%" if 0.99 < share < 1 else f"{share:,.0%}"


def saving(share: float) -> str:
    """Round down, to a tenth of a percent."""
    tenths = math.floor(round(share * 1000, 9))
    return f"{tenths / 10:g}%" if tenths else "under 0.1%"


def gap(share: float) -> str:
    """Round up, to a hundredth of a percent."""
    return f"{math.ceil(round(share * 10_000, 9)) / 10_000:.2%}"

"""Text for a terminal: safe, aligned and short."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Spell out control characters, which in a name could rewrite the screen."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float) -> str:
    return f"{value:,.13g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def on_drives(sizes: Sequence[int], drives: Sequence[int]) -> str:
    disks = zip(sizes, drives, strict=True)
    return ", ".join(f"{size} GB on {drive}" for size, drive in disks) or "-"


def some(names: Iterable[str], most: int = 3) -> str:
    """List names, with numbered runs as ``a-1..9``, and count what is left out."""
    runs: list[list[str]] = []
    for name in names:
        if runs and name == _successor(runs[-1][-1]):
            runs[-1].append(name)
        else:
            runs.append([name])
    shown = ", ".join(
        run[0] if len(run) == 1 else f"{run[0]}..{re.split('[^0-9]', run[-1])[-1]}"
        for run in runs[:most]
    )
    rest = sum(map(len, runs[most:]))
    return f"{shown} and {rest:,} more" if rest else shown


def columns(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Align cells under their headings. The last column is not padded."""
    table = [[printable(cell) for cell in row] for row in (heading, *rows)]
    for column in range(len(heading) - 1):
        widths = [_width(row[column]) for row in table]
        widest = max(widths)
        for row, width in zip(table, widths, strict=True):
            row[column] += " " * (widest - width)
    return "\n".join("  ".join(row) for row in table)


def _successor(name: str) -> str | None:
    stem = name.rstrip("0123456789")
    digits = name[len(stem) :]
    if not 0 < len(digits) < 10:
        return None
    return stem + str(int(digits) + 1).zfill(len(digits))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)

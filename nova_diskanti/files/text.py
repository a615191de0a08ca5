"""Text for a terminal: safe, aligned and short."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from nova_diskanti.model import Flavor, Host


def printable(text: str) -> str:
    """Spell out control characters, which in a name could rewrite the screen."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float) -> str:
    return f"{value:,.13g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def on_drives(
    flavor: Flavor, host: Host, drives: Sequence[int], before: Sequence[int] = ()
) -> str:
    """Say where each disk is. Given its drives ``before``, say only which move."""
    parts = []
    for k, (disk, drive) in enumerate(zip(flavor.disks, drives, strict=True)):
        if before and before[k] == drive:
            continue
        where = f"from {host.drive_name(before[k])} to" if before else "on"
        text = f"{disk.gb} GB {where} {host.drive_name(drive)}"
        facts = [host.class_of(drive), "dedicated" if disk.dedicated else None]
        parts.append(
            f"{text} ({', '.join(filter(None, facts))})" if any(facts) else text
        )
    return ", ".join(parts) or "-"


def in_rack(host: Host) -> str:
    return f"{host.name} (rack {host.rack})" if host.rack else host.name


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

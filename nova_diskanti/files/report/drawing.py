"""The geometry of the pictures, in the units of their SVG view boxes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from nova_diskanti.files.report.hosts import HostUsage, Use
from nova_diskanti.files.report.shares import percent
from nova_diskanti.files.text import counted, figure

#: With more hosts than this, a chart's bars touch, and equal ones are merged.
_MAX_SEPARATE_BARS = 32
#: The bars of a host's picture: where they start, and their length and pitch.
_LEFT, _LENGTH, _PITCH = 44, 172, 15
#: The height of the line that says what a drive is, and the most letters in it.
_CAPTION, _LETTERS = 12, 46


class Bar(NamedTuple):
    x: float
    width: float
    height: int
    over: bool
    title: str


def chart(usages: Sequence[HostUsage], view: int) -> list[Bar]:
    """Return the hosts that have the resource, fullest first, in 100 by 100."""
    uses = [(usage.views[view], usage.host.name) for usage in usages]
    uses = sorted((u for u in uses if u[0].size), key=lambda u: -u[0].share)
    apart = len(uses) <= _MAX_SEPARATE_BARS
    slot, x, bars = 100 / max(len(uses), 4), 0.0, []
    for (text, over, name), run in itertools.groupby(
        uses, lambda u: (percent(u[0].share), u[0].over, apart and u[1])
    ):
        shares = [use.share for use, _ in run]
        width = slot * len(shares)
        drawn = width - min(1.5, slot / 4) if apart else width
        height = min(100, math.ceil(100 * shares[0]))
        title = f"{name or counted(len(shares), 'host')}: {text}"
        bars.append(Bar(round(x, 2), round(drawn, 2), height, over, title))
        x += width
    return bars


class Row(NamedTuple):
    y: int
    label: str
    text: str
    over: bool


class Picture:
    """A host: a bar for vCPUs, one for RAM, and one for each drive, to one scale.

    An instance is one path through all its disks, so that they light up together.
    An emptied host is drawn with the disks that left it.
    """

    def __init__(self, usage: HostUsage) -> None:
        self.rows: list[Row] = []
        self.tracks = self.meters = self.limits = ""
        #: An instance's name, the state of some of its disks, and their path.
        self.paths: list[tuple[str, str, str]] = []
        self.captions: list[tuple[int, str]] = []
        self.height = 0
        self._meter("vCPU", usage.amounts["vcpus"], 1, "")
        self._meter("RAM", usage.amounts["ram_mb"], 1024, " GB")
        self.height += 4
        self._drives(usage)

    def _meter(self, label: str, use: Use, unit: int, suffix: str) -> None:
        used, size = (figure(round(n / unit, 1)) for n in use)
        scale = _LENGTH / max(*use, 1)
        self.tracks += _box(0, self.height + 4, use.size * scale, 4)
        self.meters += _box(0, self.height + 4, use.used * scale, 4)
        self._row(label, f"{used} / {size}{suffix}", use.over, use.size * scale)

    def _drives(self, usage: HostUsage) -> None:
        instances = usage.instances if usage.in_use else usage.gone
        drives = [usage.space] if usage.reports_no_drives else usage.drives
        ends, disks = [0] * len(drives), []
        for instance in instances:
            own = []
            for drive, size in instance.drives_and_sizes():
                drive = 0 if usage.reports_no_drives else drive
                own.append((drive, ends[drive], size))
                ends[drive] += size
            disks.append(own)

        scale = _LENGTH / max([1, *ends, *(use.size for use in drives)])
        tops = []
        for index, use in enumerate(drives):
            if not usage.reports_no_drives and (caption := _caption(usage, index)):
                self.captions.append((self.height + 9, caption))
                self.height += _CAPTION
            tops.append(self.height)
            self.tracks += _box(0, self.height, use.size * scale, 12)
            text = f"{use.used:,} / {use.size:,} GB"
            if not use.size:
                text = f"{use.used:,} GB{'' if usage.reports_no_drives else ', closed'}"
            label = "Disk" if usage.reports_no_drives else f"Drive {index}"
            self._row(label, text, bool(use.size) and use.over, use.size * scale)
        for instance, own in zip(instances, disks, strict=True):
            paths: dict[str, str] = defaultdict(str)
            for drive, start, size in own:
                state = "kept" if drive in instance.unchanged else instance.state
                paths[state] += _box(
                    start * scale, tops[drive], _inset(size * scale), 12
                )
            self.paths += [(instance.name, *each) for each in paths.items()]

    def _row(self, label: str, text: str, over: bool, limit: float) -> None:
        self.rows.append(Row(self.height + 9, label, text, over))
        if over:
            self.limits += _box(limit, self.height - 1, 2, 14)
        self.height += _PITCH


def _caption(usage: HostUsage, index: int) -> str:
    """Return a drive's name, class and dedication. Mount points differ at the end."""
    host = usage.host
    facts = (
        host.drive_name(index) if host.drive_names else None,
        host.class_of(index),
        "dedicated" if index in usage.dedicated else None,
    )
    text = ", ".join(filter(None, facts))
    return (
        text if len(text) <= _LETTERS else f"\N{HORIZONTAL ELLIPSIS}{text[-_LETTERS:]}"
    )


def _inset(length: float) -> float:
    """Leave a gap between neighbours, and keep the smallest disk in sight."""
    return max(length - 0.8, length * 0.7, 0.4)


def _box(x: float, y: int, length: float, height: int) -> str:
    left = f"{_LEFT + x:.4g}"
    return f"M{left} {y}h{length:.3g}v{height}H{left}z"

"""What the guest prints. tools/stack/guest_init.sh has the other half."""

import re
from dataclasses import dataclass

BLANK = "blank"

_LINE = re.compile(r"REPORT (\w+) (\w+) (.*) END")


@dataclass(frozen=True)
class Disk:
    megabytes: int
    found: str
    written: str


@dataclass(frozen=True)
class Report:
    boot: str
    id: str
    disks: tuple[Disk, ...]


def reports(output):
    return [
        Report(boot, report_id, tuple(map(_disk, disks.split())))
        for boot, report_id, disks in _LINE.findall(output)
    ]


def _disk(text):
    _device, sectors, found, written = text.split(",")
    return Disk(int(sectors) // 2048, found, written)

"""Host types, which the model lacks: hosts of about the same hardware and cost."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import os_resource_classes as orc

from nova_diskanti.files.report.hosts import HostUsage
from nova_diskanti.files.text import figure, some

MAX_TYPES = 16
#: Machines of one model differ a little in what firmware and reserves leave.
_TOLERANCE = 0.02
#: Looking for a type is a pass over all hosts, so there is a limit to it.
_MAX_SOUGHT = 100

#: What must be equal, and what must be within the tolerance.
_Shape = tuple[tuple[object, ...], tuple[float, ...]]


@dataclass
class HostType:
    """``mixed`` marks the hosts that are left over from the commonest types."""

    name: str
    usages: Sequence[HostUsage]
    mixed: bool = False

    @cached_property
    def in_use(self) -> list[HostUsage]:
        return [usage for usage in self.usages if usage.in_use]

    @property
    def in_use_before(self) -> int:
        return sum(usage.was_in_use for usage in self.usages)

    @property
    def instances(self) -> int:
        return sum(len(usage.instances) for usage in self.usages)

    @property
    def instances_before(self) -> int:
        return sum(usage.before for usage in self.usages)

    @cached_property
    def racks(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (u.host.rack for u in self.usages))))

    @property
    def hardware(self) -> list[str]:
        hosts = [usage.host for usage in self.usages]
        parts = [
            f"{_span(host.vcpus for host in hosts)} vCPUs, "
            f"{_span(round(host.ram_mb / 1024, 1) for host in hosts)} GB RAM",
            "Various drives" if self.mixed else self._drives(),
            f"Cost {_span(host.cost for host in hosts)}",
        ]
        if any(host.cost_per_vcpu for host in hosts):
            parts[-1] += f" + {_span(host.cost_per_vcpu for host in hosts)} per vCPU"
        if self.racks:
            parts.append(
                f"{'Rack' if len(self.racks) == 1 else 'Racks'} {some(self.racks)}"
            )
        return parts

    def _drives(self) -> str:
        if self.usages[0].reports_no_drives:
            return "No drives reported"
        ranks = map(_span, zip(*map(_sizes, self.usages), strict=True))
        classes = _classes(self.usages[0])
        runs = [
            (f"{len(list(run))}\N{MULTIPLICATION SIGN}{size}", name)
            for (size, name), run in itertools.groupby(zip(ranks, classes, strict=True))
        ]
        if not runs:
            return "No drives"
        if not any(classes):
            return f"Drives {' + '.join(sizes for sizes, _ in runs)} GB"
        return "Drives " + " + ".join(f"{n} GB {name}".strip() for n, name in runs)


def host_types(usages: Sequence[HostUsage]) -> list[HostType]:
    """Return at most ``MAX_TYPES`` types, in the order of their first hosts."""
    alike = defaultdict(list)
    for index, usage in enumerate(usages):
        alike[_shape(usage)].append(index)
    # Shapes with many similar hosts come first, even if no two hosts are equal.
    rough = {shape: (*shape[0], *(f"{x:.2g}" for x in shape[1])) for shape in alike}
    crowd = Counter(rough[shape] for shape in alike for _ in alike[shape])
    shapes = sorted(alike, key=lambda shape: (-crowd[rough[shape]], -len(alike[shape])))
    groups: list[list[int]] = []
    while shapes and len(groups) < _MAX_SOUGHT:
        near = {shape for shape in shapes if _near(shape, shapes[0])}
        groups.append(sorted(index for shape in near for index in alike[shape]))
        shapes = [shape for shape in shapes if shape not in near]
    if len(groups) > MAX_TYPES:
        groups = sorted(groups, key=len, reverse=True)[: MAX_TYPES - 1]

    members = [[usages[index] for index in group] for group in sorted(groups)]
    names = _names([[usage.host.name for usage in group] for group in members])
    types = list(map(HostType, names, members))
    typed = set().union(*groups)
    if rest := [usage for index, usage in enumerate(usages) if index not in typed]:
        types.append(HostType("Other hosts", rest, mixed=True))
    return types


def _drives(usage: HostUsage) -> list[tuple[str, int]]:
    """Return the class and size of each drive that is not closed, in order."""
    host = usage.host
    sizes = () if usage.reports_no_drives else host.disks_gb
    return sorted((host.class_of(k) or "", gb) for k, gb in enumerate(sizes) if gb)


def _sizes(usage: HostUsage) -> list[int]:
    return [gb for _, gb in _drives(usage)]


def _classes(usage: HostUsage) -> tuple[str, ...]:
    return tuple(name for name, _ in _drives(usage))


def _shape(usage: HostUsage) -> _Shape:
    host, sizes = usage.host, _sizes(usage)
    # DISK_GB only repeats the drives, where there are any.
    repeated = set() if usage.reports_no_drives else {orc.DISK_GB}
    extras = sorted(host.resources.keys() - repeated)
    figures = host.vcpus, host.ram_mb, host.cost, host.cost_per_vcpu, *sizes
    exact = (usage.reports_no_drives, _classes(usage), *extras)
    return exact, (*figures, *(host.resources[name] for name in extras))


def _near(a: _Shape, b: _Shape) -> bool:
    return a[0] == b[0] and all(
        math.isclose(x, y, rel_tol=_TOLERANCE) for x, y in zip(a[1], b[1], strict=True)
    )


def _names(groups: Sequence[Sequence[str]]) -> list[str]:
    """Name each group by how its hosts' names begin, or else by its first hosts."""
    stems = [_stem(names) for names in groups]
    uses = Counter(stems)
    return [
        stem if stem and uses[stem] == 1 else some(names, 1)
        for stem, names in zip(stems, groups, strict=True)
    ]


def _stem(names: Sequence[str]) -> str:
    if len(names) == 1:
        return names[0]
    ends = zip(min(names), max(names), strict=False)
    shared = itertools.takewhile(lambda pair: pair[0] == pair[1], ends)
    prefix = "".join(letter for letter, _ in shared).rstrip("0123456789")
    if not all(name[len(prefix) :][:1].isdigit() for name in names):
        # Drop a partial word at the end of the prefix.
        prefix = re.sub(r"(?<![^-_. ])[^-_. ]+$", "", prefix)
    return prefix.rstrip("-_. ")


def _span(values: Iterable[float]) -> str:
    low, *rest = sorted(set(values))
    return f"{figure(low)}\N{EN DASH}{figure(rest[-1])}" if rest else figure(low)

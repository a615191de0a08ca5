"""Host types, which the model lacks: hosts of about the same hardware and cost."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from nova_diskanti.files.report.hosts import Load
from nova_diskanti.files.text import figure, some

MOST_TYPES = 16
#: Machines of one model differ a little in what firmware and reserves leave.
_TOLERANCE = 0.02
#: Looking for a type is a pass over all hosts, so there is a limit to it.
_MOST_SOUGHT = 100

#: What must be equal, and what must be within the tolerance.
_Shape = tuple[tuple[object, ...], tuple[float, ...]]


@dataclass
class HostType:
    """``mixed`` marks the hosts that are left over from the commonest types."""

    name: str
    loads: Sequence[Load]
    mixed: bool = False

    @cached_property
    def in_use(self) -> list[Load]:
        return [load for load in self.loads if load.in_use]

    @property
    def in_use_before(self) -> int:
        return sum(load.was_in_use for load in self.loads)

    @property
    def instances(self) -> int:
        return sum(len(load.guests) for load in self.loads)

    @property
    def instances_before(self) -> int:
        return sum(load.before for load in self.loads)

    @property
    def hardware(self) -> list[str]:
        hosts = [load.host for load in self.loads]
        parts = [
            f"{_span(host.vcpus for host in hosts)} vCPUs, "
            f"{_span(round(host.ram_mb / 1024, 1) for host in hosts)} GB RAM",
            "Various drives" if self.mixed else self._drives(),
            f"Cost {_span(host.cost for host in hosts)}",
        ]
        if any(host.cost_per_vcpu for host in hosts):
            parts[-1] += f" + {_span(host.cost_per_vcpu for host in hosts)} per vCPU"
        return parts

    def _drives(self) -> str:
        if self.loads[0].pooled:
            return "No drives reported"
        ranks = map(_span, zip(*map(_sizes, self.loads), strict=True))
        runs = [(size, len(list(run))) for size, run in itertools.groupby(ranks)]
        text = " + ".join(f"{n}\N{MULTIPLICATION SIGN}{size}" for size, n in runs)
        return f"Drives {text} GB" if runs else "No drives"


def host_types(loads: Sequence[Load]) -> list[HostType]:
    """Return at most ``MOST_TYPES`` types, in the order of their first hosts."""
    alike = defaultdict(list)
    for index, load in enumerate(loads):
        alike[_shape(load)].append(index)
    # The crowded neighbourhoods come first, even where no two hosts are equal.
    rough = {shape: (*shape[0], *(f"{x:.2g}" for x in shape[1])) for shape in alike}
    crowd = Counter(rough[shape] for shape in alike for _ in alike[shape])
    shapes = sorted(alike, key=lambda shape: (-crowd[rough[shape]], -len(alike[shape])))
    groups: list[list[int]] = []
    while shapes and len(groups) < _MOST_SOUGHT:
        near = {shape for shape in shapes if _near(shape, shapes[0])}
        groups.append(sorted(index for shape in near for index in alike[shape]))
        shapes = [shape for shape in shapes if shape not in near]
    if len(groups) > MOST_TYPES:
        groups = sorted(groups, key=len, reverse=True)[: MOST_TYPES - 1]

    members = [[loads[index] for index in group] for group in sorted(groups)]
    names = _names([[load.host.name for load in group] for group in members])
    types = list(map(HostType, names, members))
    typed = set().union(*groups)
    if rest := [load for index, load in enumerate(loads) if index not in typed]:
        types.append(HostType("Other hosts", rest, mixed=True))
    return types


def _sizes(load: Load) -> list[int]:
    return [] if load.pooled else sorted(filter(None, load.host.disks_gb))


def _shape(load: Load) -> _Shape:
    host, sizes = load.host, _sizes(load)
    # DISK_GB only repeats the drives, where there are any.
    extras = sorted(r for r in host.resources if r != "DISK_GB" or load.pooled)
    figures = host.vcpus, host.ram_mb, host.cost, host.cost_per_vcpu, *sizes
    return (
        (load.pooled, len(sizes), *extras),
        (*figures, *(host.resources[name] for name in extras)),
    )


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
        # Half a word is no name.
        prefix = re.sub(r"(?<![^-_. ])[^-_. ]+$", "", prefix)
    return prefix.rstrip("-_. ")


def _span(values: Iterable[float]) -> str:
    low, *rest = sorted(set(values))
    return f"{figure(low)}\N{EN DASH}{figure(rest[-1])}" if rest else figure(low)

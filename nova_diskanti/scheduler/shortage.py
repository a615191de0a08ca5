"""What a refused request lacks of drive classes, dedicated drives, racks and zones.

Its user reads this, so it names no host and no rack. Nova keeps 255 characters of it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from nova_diskanti.cloud.disks import Layout
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling.group_domains import Domains
from nova_diskanti.exception import suggestion
from nova_diskanti.files.text import some
from nova_diskanti.model import Across
from nova_diskanti.model.spread import Disk, Drive, choose_drives
from nova_diskanti.scheduler.outcomes import REASONS, Outcome


class Shortage(NamedTuple):
    """Sentences for the user, and more for the log. Either may be empty."""

    cause: str
    detail: str


def find(
    spec: Any,
    instances: Collection[str],
    layout: Layout,
    nodes: Sequence[Node],
    providers: Providers,
    domains: Domains | None,
) -> Shortage:
    """``nodes`` take one of the instances, but for their drives and their domains."""
    causes: list[str] = []
    details: list[str] = []
    if domains:
        nodes = [node for node in nodes if domains.free(domains.of(node), instances)]
    each = [providers.drives(node.uuid) for node in nodes]
    disks = layout.needs
    fitting = [n for n in nodes if providers.choose(n.uuid, disks) is not None]

    if domains:
        open_domains = {domains.of(node) for node in fitting}
        places = sum(domains.free(domain, instances) for domain in open_domains)
        full = sorted(d for d in domains.members if not domains.free(d, instances))
        if places < len(instances) and (full or places):
            causes.append(_group(spec.instance_group.name, domains, places))
            if names := ", ".join(f"{across} {name}" for across, name in full):
                own = causes if domains.across is Across.ZONE else details
                own.append(f"It is at its limit in {names}.")
    if layout.selects_drives:
        lacking = next(_lacking(disks, each), None) if nodes and not fitting else None
        if lacking:
            causes.insert(0, f"No suitable host has {lacking}")
        elif not causes:
            causes.append(REASONS[Outcome.NO_HOST])
            causes.append(f"Each instance needs {_drives(disks)}.")
    return Shortage(" ".join(causes), " ".join(details))


def zone(spec: Any) -> str:
    name = spec.availability_zone if "availability_zone" in spec else None
    return f"Only zone {name} was allowed." if name else ""


def _group(name: str, domains: Domains, places: int) -> str:
    across, limit = domains.across, domains.limit
    rule = f"allows {limit} {'member' if limit == 1 else 'members'} in each {across}"
    left = f"no {across} below that limit has a host that fits"
    if places:
        left = f"the {across}s with a host that fits take only {places} more"
    return f"Server group {name} {rule}, and {left}."


def _lacking(disks: Sequence[Disk], hosts: Sequence[Sequence[Drive]]) -> Iterator[str]:
    """Yield what none of the hosts has, the simplest first."""
    known = sorted({d.drive_class for own in hosts for d in own if d.drive_class})
    kinds = defaultdict(list)
    for disk in disks:
        if disk.drive_class not in (None, *known):
            near = suggestion(disk.drive_class or "", known) if known else ""
            end = "" if near.endswith("?") else "."
            yield f"an open drive of class {disk.drive_class}{near}{end}"
        kinds[disk.drive_class, disk.dedicated].append(disk)
    for own in (*kinds.values(), disks):
        if all(choose_drives(own, drives) is None for drives in hosts):
            yield f"{_drives(own)}."


def _drives(disks: Sequence[Disk]) -> str:
    def size(disk: Disk) -> str:
        of_class = f" of class {disk.drive_class}" if disk.drive_class else ""
        return f"{disk.gb} GB{of_class}{' (dedicated)' * disk.dedicated}"

    if len(disks) > 1:
        return f"separate drives for {some(map(size, disks), most=6)}"
    return f"{'an empty' if disks[0].dedicated else 'a'} drive for {size(disks[0])}"

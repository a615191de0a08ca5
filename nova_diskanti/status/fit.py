"""The check that some host could hold each flavor, if it held nothing else."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import os_resource_classes as orc
from nova import exception

from nova_diskanti.cloud import allocations, disks, resource_requests
from nova_diskanti.collector import eligibility
from nova_diskanti.collector.eligibility import Refusal
from nova_diskanti.collector.records import Node, Tree
from nova_diskanti.exception import suggestion
from nova_diskanti.model.spread import Disk, Drive, choose_drives
from nova_diskanti.status import flavors
from nova_diskanti.status.finding import Finding, cause, failure, warning
from nova_diskanti.status.reading import Reading


def check(reading: Reading) -> Iterator[Finding]:
    if not (nodes := [node for node in reading.nodes(trees=True) if node.tree.names]):
        yield warning("No compute node is in Placement. Start one, and check again.")
        return
    for flavor, layout in flavors.layouts(reading):
        try:
            queries = resource_requests.of_flavor(flavor)
        except exception.NovaException as error:
            yield warning(
                f"Nova refuses flavor {flavor.name} ({cause(error)}). Correct its "
                "extra specs."
            )
            continue
        if found := _check(flavor, layout, queries, nodes):
            yield found


def _check(
    flavor: Any,
    layout: disks.Layout,
    queries: Sequence[Mapping[str, int]],
    nodes: list[Node],
) -> Finding | None:
    """A flavor with no policy that stock Nova could not place either only warns."""
    start = f"No host can hold flavor {flavor.name}:"
    known = {name for node in nodes for name in node.tree.classes.values() if name}
    for name in (disk.drive_class for disk in layout.needs):
        if name and name not in known:
            hint = suggestion(name, sorted(known))
            hint += "" if hint.endswith("?") else "."
            return failure(
                f"{start} no drive is of class {name!r}{hint} Correct its extra spec, "
                "or give drives that class in [diskanti] drive_classes."
            )
    large = [
        node
        for node in nodes
        if any(
            allocations.applies(index, node.tree.capacity.amounts)
            and not _lacks(node, wanted)
            for index, wanted in enumerate(queries)
        )
    ]
    if not large:
        wanted = queries[0]
        short = [r for r in wanted if all(r in _lacks(n, wanted) for n in nodes)]
        needs = " with ".join(f"{wanted[r]:,} {r}" for r in short or wanted)
        return (failure if layout.needs_drives else warning)(
            f"{start} none has {needs}. Add such a host, or replace the flavor."
        )
    refusals = {
        eligibility.refusal(
            node,
            flavor,
            needs_drives=layout.needs_drives,
            has_drives=bool(node.tree.drives),
        )
        for node in large
        if not node.tree.drives
        or choose_drives(layout.needs, _empty_drives(node.tree)) is not None
    }
    if None in refusals:
        return None
    if Refusal.NOT_LISTED in refusals:
        return failure(
            f"{start} every host that it fits takes other flavors only. Add it to "
            "diskanti:flavors on the aggregate of one."
        )
    if not any(node.tree.drives for node in large):
        return failure(
            f"{start} its diskanti: extra specs need drives, and no host of its size "
            "reports drives. Set compute_driver and [diskanti] drives on one."
        )
    if any(disk.dedicated for disk in layout.needs) and not any(
        node.tree.capacity.dedicated for node in large
    ):
        return failure(
            f"{start} it has a dedicated disk, and no host of its size can dedicate a "
            "drive. Upgrade nova-diskanti on one, and restart its nova-compute."
        )
    return failure(
        f"{start} none of its size has a separate open drive for each of "
        f"{_listed(layout.needs)}. Add or reopen drives, or change its diskanti: extra "
        "specs or disk sizes."
    )


def _empty_drives(tree: Tree) -> list[Drive]:
    """Return the drives as if empty. One that cannot be dedicated counts as in use."""
    capacity = tree.capacity
    return [
        Drive(capacity.gb_by_drive[uuid], name, in_use=uuid not in capacity.dedicated)
        for uuid, name in tree.classes.items()
    ]


def _listed(needs: Sequence[Disk]) -> str:
    needs = sorted(needs, key=lambda disk: -disk.gb)
    if not any(disk.drive_class or disk.dedicated for disk in needs):
        return f"{', '.join(str(disk.gb) for disk in needs)} GB"
    return ", ".join(
        f"{'a dedicated ' * disk.dedicated}{disk.gb} GB"
        + (f" of class {disk.drive_class}" if disk.drive_class else "")
        for disk in needs
    )


def _lacks(node: Node, wanted: Mapping[str, int]) -> set[str]:
    """Return what a node has too little of. With no DISK_GB, it uses a shared one."""
    has = node.tree.capacity.amounts
    short = {r for r in wanted if wanted[r] > has[r] and (r in has or r != orc.DISK_GB)}
    return short | eligibility.too_large(node, wanted)

"""Placement's allocation requests, and adding an instance's drives to one."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import os_resource_classes as orc

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.disks import Layout
from nova_diskanti.model.spread import Drive

#: One entry of ``allocation_requests`` in Placement's allocation candidates.
Allocation = dict[str, Any]
#: The ``resources`` that a consumer holds, by provider.
Held = dict[str, Any]

#: The microversion that Nova asks for candidates in, and so claims them in.
VERSION = "1.36"


def applies(index: int, resource_classes: Container[str]) -> bool:
    """Say whether a host may answer a request's query, given what it reports.

    The second query is Nova's fallback to VCPU, for hosts that report no PCPU.
    """
    return index == 0 or orc.PCPU not in resource_classes


def held(consumer: Mapping[str, Any]) -> Held:
    """Return a consumer's allocations without the providers' generations."""
    return {
        provider: {"resources": one["resources"]}
        for provider, one in consumer["allocations"].items()
    }


def amounts(allocation: Allocation) -> Iterator[tuple[str, str, int]]:
    """Yield each provider, resource class and amount."""
    for provider, held in allocation["allocations"].items():
        for resource, amount in held["resources"].items():
            yield provider, resource, amount


def totals(allocation: Allocation) -> Counter[str]:
    """Return the amount of each resource class, whoever provides it."""
    total: Counter[str] = Counter()
    for _, resource, amount in amounts(allocation):
        total[resource] += amount
    return total


def with_drives(
    candidate: Allocation, layout: Layout, chosen: Mapping[str, Drive]
) -> Allocation:
    """Return the candidate with each bundle on the next of the ``chosen`` providers."""
    bundles = dict(zip(chosen, layout.bundles, strict=True))
    dedicated = {uuid for uuid, bundle in bundles.items() if bundle.dedicated}
    gb = {
        uuid: chosen[uuid].free_gb if bundle.dedicated else bundle.gb
        for uuid, bundle in bundles.items()
    }
    classes = {uuid: drive.drive_class for uuid, drive in chosen.items()}
    mappings = {
        drives.mapping_key(disk): [uuid]
        for disk, uuid in layout.assign(gb, dedicated, classes).items()
    }
    held = drives.with_gb_by_drive(candidate["allocations"], (), gb, dedicated)
    return {"allocations": held, "mappings": candidate["mappings"] | mappings}


def only(allocation: Allocation, wanted: Callable[[str], bool]) -> Allocation:
    """Return an allocation with what it holds of the wanted providers, and no more."""
    held = allocation["allocations"]
    return allocation | {"allocations": {p: held[p] for p in held if wanted(p)}}


def without_drives(allocation: Allocation) -> Allocation:
    """Return an allocation without its drives. with_drives() rewrites the mappings."""
    gb_by_drive = drives.gb_by_drive(allocation["allocations"])
    return only(allocation, lambda provider: provider not in gb_by_drive)

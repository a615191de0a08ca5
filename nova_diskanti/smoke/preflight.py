"""What the smoke test reads from a cloud before it creates anything."""

import math

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.api import Api, Json
from nova_diskanti.collector import rest
from nova_diskanti.collector.records import NovaFlavor
from nova_diskanti.exception import DiskantiError, suggestion

_GB = 1024**3


class CheckFailed(DiskantiError):
    """The cloud is not as it should be."""


def drive_counts(source: rest.Rest) -> list[int]:
    """Count the drives that take new disks on each working host, most first."""
    source.zones()
    nodes = source.nodes()
    source.add_trees(nodes, allocations=False)
    if not any(node.tree.drives for node in nodes):
        raise CheckFailed(
            "no host reports drives to Placement; set compute_driver = "
            "diskanti.Driver and [diskanti] drives on the compute nodes"
        )
    counts = (
        sum(gb > tree.used_gb[uuid] for uuid, gb in tree.capacity.gb_by_drive.items())
        for tree in (node.tree for node in nodes if node.up and not node.disabled)
    )
    return sorted(counts, reverse=True)


def find(api: Api, service: str, kind: str, wanted: str) -> Json:
    """Return the one image or network that has this name or ID."""
    key = f"{kind}s"
    found = api.get(service, f"/{key}", name=wanted)[key]
    found = found or api.get(service, f"/{key}", id=wanted)[key]
    if not found:
        names = (item["name"] or "" for item in api.get(service, f"/{key}")[key])
        raise CheckFailed(f"no {kind} is called {wanted!r}{suggestion(wanted, names)}")
    if len(found) > 1:
        raise CheckFailed(f"{len(found)} {key} are called {wanted!r}; give an ID")
    return found[0]


def find_flavor(source: rest.Rest, wanted: str) -> NovaFlavor:
    flavors = source.flavors()
    known = {one.name: one for one in flavors} | {one.flavorid: one for one in flavors}
    if wanted not in known:
        names = (flavor.name for flavor in flavors)
        raise CheckFailed(f"no flavor is called {wanted!r}{suggestion(wanted, names)}")
    return known[wanted]


def smallest_flavor(name: str, image: Json, drive_count: int) -> Json:
    """Describe the least flavor that boots an image and needs so many drives."""
    image_bytes = max(image.get("virtual_size") or 0, image.get("size") or 0)
    return {
        "id": name,
        "name": name,
        "vcpus": 1,
        "ram": max(image.get("min_ram") or 0, 256),
        "disk": max(image.get("min_disk") or 0, math.ceil(image_bytes / _GB), 1),
        "swap": 0,
        "OS-FLV-EXT-DATA:ephemeral": drive_count - 1,
        "os-flavor-access:is_public": False,
        "extra_specs": {
            "diskanti:policy": "spread",
            "diskanti:ephemeral_disks": str(drive_count - 1),
        },
    }


def expected_gb(flavor: NovaFlavor) -> list[int]:
    """Return the GB of each of such a server's drive allocations, least first."""
    layout = disks.layout(flavor)
    if len(layout.sizes) < 2:
        raise CheckFailed(
            f"flavor {flavor.name} puts everything on one drive; it needs "
            "diskanti:policy=spread and ephemeral space"
        )
    return sorted(layout.sizes)

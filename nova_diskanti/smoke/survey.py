"""What the smoke test reads from a cloud before it creates anything."""

import math
from collections import Counter
from types import SimpleNamespace

from nova_diskanti.cloud import disks, down_cells, drives
from nova_diskanti.cloud.api import Api, Json
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.files.text import some

_GB = 1024**3


class CheckFailed(DiskantiError):
    """The cloud is not as it should be."""


def require_cells(api: Api) -> None:
    if lost := down_cells.hosts(down_cells.services(api)):
        raise CheckFailed(f"the cell of {some(lost)} is down; restore its database")


def drive_counts(api: Api) -> list[int]:
    """Count the drives that take new disks on each working host, most first."""
    classes = api.get("placement", "/resource_classes")["resource_classes"]
    if all(known["name"] != drives.RESOURCE_CLASS for known in classes):
        raise CheckFailed(
            "no host reports drives to Placement; set compute_driver = "
            "diskanti.Driver and [diskanti] drives on the compute nodes"
        )
    # Placement refuses a query for a trait that nobody has created yet.
    names = "in:" + ",".join(drives.CLOSED_TRAITS)
    closed = api.get("placement", "/traits", name=names)["traits"]
    query = {"required": ",".join(f"!{trait}" for trait in closed)} if closed else {}
    with_room = api.get(
        "placement",
        "/resource_providers",
        resources=f"{drives.RESOURCE_CLASS}:1",
        **query,
    )["resource_providers"]
    require_cells(api)
    working = {
        node["id"]
        for node in api.listing("/os-hypervisors", "hypervisors")
        if (node["state"], node["status"]) == ("up", "enabled")
    }
    counts = Counter(drive["root_provider_uuid"] for drive in with_room)
    return sorted((counts[node] for node in working & set(counts)), reverse=True)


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
    item: Json = found[0]
    return item


def find_flavor(api: Api, wanted: str) -> Json:
    flavors = list(api.listing("/flavors/detail", "flavors", is_public="none"))
    for field in ("id", "name"):
        for flavor in flavors:
            if flavor[field] == wanted:
                return flavor
    names = (flavor["name"] for flavor in flavors)
    raise CheckFailed(f"no flavor is called {wanted!r}{suggestion(wanted, names)}")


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


def expected_gb(flavor: Json) -> list[int]:
    """Return what a server of this flavor must hold on each drive, least first."""
    layout = disks.layout(
        SimpleNamespace(
            name=flavor["name"],
            root_gb=flavor["disk"],
            ephemeral_gb=flavor["OS-FLV-EXT-DATA:ephemeral"],
            swap=flavor["swap"],
            extra_specs=flavor["extra_specs"],
        )
    )
    if len(layout.sizes) < 2:
        raise CheckFailed(
            f"flavor {flavor['name']} puts everything on one drive; it needs "
            "diskanti:policy=spread and ephemeral space"
        )
    return sorted(layout.sizes)

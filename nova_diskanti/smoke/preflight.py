"""What the smoke test reads from a cloud before it creates anything."""

import math
from collections.abc import Sequence

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.api import Api, Json
from nova_diskanti.collector import rest
from nova_diskanti.collector.records import NovaFlavor, Tree
from nova_diskanti.exception import DiskantiError, suggestion
from nova_diskanti.model.spread import Drive, choose_drives

_GB = 1024**3


class CheckFailed(DiskantiError):
    """The cloud is not as it should be."""


def free_drives(source: rest.Rest) -> list[list[Drive]]:
    """Return the drives that take new disks on each working host, most first."""
    source.zones()
    nodes = source.nodes()
    source.add_trees(nodes, allocations=False)
    if not any(node.tree.drives for node in nodes):
        raise CheckFailed(
            "no host reports drives to Placement; set compute_driver = "
            "diskanti.Driver and [diskanti] drives on the compute nodes"
        )
    each = (_free(node.tree) for node in nodes if node.up and not node.disabled)
    return sorted(each, key=len, reverse=True)


def _free(tree: Tree) -> list[Drive]:
    found = []
    for uuid, drive_class in tree.classes.items():
        used = tree.used_gb[uuid]
        if (free := tree.capacity.gb_by_drive[uuid] - used) > 0:
            in_use = used > 0 or uuid not in tree.capacity.dedicated
            found.append(Drive(free, drive_class, in_use))
    return found


def host_count(hosts: Sequence[Sequence[Drive]], layout: disks.Layout) -> int:
    """Count the hosts with drives of the kinds needed. Sizes are left to Nova."""
    known = {drive.drive_class for host in hosts for drive in host if drive.drive_class}
    for name in (disk.drive_class for disk in layout.needs):
        if name and name not in known:
            hint = suggestion(name, sorted(known))
            raise CheckFailed(f"no drive with free space is of class {name!r}{hint}")
    kinds = [disk._replace(gb=0) for disk in layout.needs]
    return sum(choose_drives(kinds, host) is not None for host in hosts)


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


def layout(flavor: NovaFlavor) -> disks.Layout:
    """Return the disks of a flavor that asks something of drives."""
    found = disks.layout(flavor)
    needs = found.needs
    if len(needs) < 2 and not any(one.drive_class or one.dedicated for one in needs):
        raise CheckFailed(
            f"flavor {flavor.name} puts everything on one drive; it needs "
            "diskanti:policy=spread and ephemeral space"
        )
    return found

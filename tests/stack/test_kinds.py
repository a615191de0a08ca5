"""Drive classes, a dedicated drive, and a server group across racks."""

import contextlib
import dataclasses
from unittest import mock

from nova_diskanti.cloud import drives
from tests.stack import shapes
from tests.stack.guest import Guest

RACKS = {"diskanti:anti_affinity": "rack"}
OSD = dataclasses.replace(
    shapes.LIGHT,
    extra_specs=shapes.LIGHT.extra_specs
    | RACKS
    | {
        "diskanti:root_class": "ssd",
        "diskanti:ephemeral_class": "nvme",
        "diskanti:ephemeral_dedicated": "true",
    },
    drives={("disk", "disk.swap"): 2, ("disk.eph0",): mock.ANY},
)
#: Each host's only ssd and nvme. They are its smallest drives.
DRIVES = {"compute1": ("b", "a"), "compute2": ("f", "e")}


@contextlib.contextmanager
def group_in_one_rack(lab):
    """Put both hosts in one rack, and yield an anti-affinity group."""
    call = lab.compute.call
    with contextlib.ExitStack() as undo:
        made = call("POST", "/os-aggregates", {"aggregate": {"name": "test-rack"}})
        url = f"/os-aggregates/{made['aggregate']['id']}"
        undo.callback(call, "DELETE", url)
        metadata = {"metadata": {"diskanti:rack": "r1"}}
        call("POST", f"{url}/action", {"set_metadata": metadata})
        for name in lab.hosts:
            host = {"host": name}
            call("POST", f"{url}/action", {"add_host": host})
            undo.callback(call, "POST", f"{url}/action", {"remove_host": host})
        body = {"server_group": {"name": "ring", "policy": "anti-affinity"}}
        group = call("POST", "/os-server-groups", body)["server_group"]["id"]
        undo.callback(call, "DELETE", f"/os-server-groups/{group}")
        yield group


@contextlib.contextmanager
def member(lab, group, shape, host=None):
    body = {"name": "test", "imageRef": lab.image, "networks": "none"}
    body |= {"flavorRef": lab.flavor(shape)} | ({"host": host.name} if host else {})
    hints = {"group": group} if group else {}
    made = lab.compute.call(
        "POST", "/servers", {"server": body, "os:scheduler_hints": hints}
    )
    guest = Guest(lab, made["server"]["id"], shape)
    try:
        yield guest
    finally:
        guest.delete()
    guest.check_nothing_left()


def refusal(lab, group, shape, host=None):
    with member(lab, group, shape, host) as server:
        server.wait("ERROR")
        return server.show()["fault"]["message"]


def check_classes(lab, guest):
    mounted = guest.host.drives()
    provider = {disks: name for name, disks in guest.layout().items()}
    root, data = provider["disk", "disk.swap"], provider["disk.eph0",]
    assert (mounted[root].name, mounted[data].name) == DRIVES[guest.host.name]
    held = lab.placement.get(f"{lab.placement.url(data)}/allocations")["allocations"]
    assert list(held) == [guest.id]
    assert held[guest.id]["resources"][drives.DEDICATED_CLASS] == 1


def test_a_guest_keeps_its_classes_its_drive_and_its_rack(lab):
    with group_in_one_rack(lab) as group, member(lab, group, OSD) as guest:
        guest.wait()
        guest.check(booted=True)
        check_classes(lab, guest)

        fault = refusal(lab, None, OSD, guest.host)
        assert "has an empty drive for 1 GB of class nvme (dedicated)" in fault
        fault = refusal(lab, group, shapes.LIGHT)
        assert "Server group ring allows 1 member in each rack" in fault

        guest.live_migrate()
        check_classes(lab, guest)

"""Flavors and block device mappings decide which disks go on which drives."""

import pytest
from nova.tests.functional.api import client
from oslo_serialization import jsonutils

from nova_diskanti.cloud import drives
from nova_diskanti.demo.hypervisor import drive_name, locate

from .base import ROOT, SPREAD, blank, host_of, refused


def mapped(cloud, selection):
    """The host and drive that a selection names for each disk."""
    providers = cloud.providers()
    prefix = drives.mapping_key("")
    return {
        key.removeprefix(prefix): locate(providers[uuid]["name"])
        for key, (uuid, *_) in jsonutils.loads(selection.allocation_request)[
            "mappings"
        ].items()
        if key.startswith(prefix)
    }


def test_policies(cloud):
    cloud.host("a", drives=[500] * 4)
    three = {"diskanti:ephemeral_disks": "3"}
    loose = {"diskanti:policy": "spread-ephemeral"}
    cases = {
        "spread": ({"specs": SPREAD}, [10, 60]),
        "swap": ({"specs": SPREAD, "swap_mb": 1500}, [12, 60]),
        "split": ({"specs": SPREAD | three}, [10, 20, 20, 20]),
        "root-shares": ({"specs": loose | three}, [20, 20, 30]),
        "no-policy": ({"swap_mb": 1024}, [71]),
    }
    for name, (flavor, _) in cases.items():
        cloud.add_flavor(name, root_gb=10, ephemeral_gb=60, **flavor)

    servers = cloud.batch(*({"flavor": name} for name in cases))

    assert {s["name"]: cloud.sizes(s) for s in servers} == {
        name: sizes for name, (_, sizes) in cases.items()
    }
    assert cloud.claims(servers[0]["id"])["a"] == {
        "VCPU": 1,
        "MEMORY_MB": 1024,
        "DISK_GB": 70,
    }


def test_explicit_mappings_and_the_drive_of_each_disk(cloud):
    # Each disk has just one drive left that is large enough.
    cloud.host("a", drives=[45, 12, 75])
    cloud.host("b", drives=[75, 45, 12], cost=10**6)
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=110, swap_mb=1024, specs=SPREAD)
    swap = blank(1024, guest_format="swap")

    server = cloud.boot(
        "db", block_device_mapping_v2=[ROOT, blank(70), blank(40), swap]
    )

    assert cloud.drives(server["id"]) == {("a", 0): 40, ("a", 1): 11, ("a", 2): 70}
    ((chosen, alternate),) = cloud.selections
    for selection, host, (root, first, second) in (
        (chosen, "a", (1, 2, 0)),
        (alternate, "b", (2, 0, 1)),
    ):
        assert mapped(cloud, selection) == {
            "disk": (host, root),
            "disk.swap": (host, root),
            "disk.eph0": (host, first),
            "disk.eph1": (host, second),
        }
    mappings = jsonutils.loads(chosen.allocation_request)["mappings"]
    assert mappings[""] == [cloud.provider("a")["uuid"]]


def test_total_space_is_not_enough(cloud):
    cloud.host("one-drive", drives=[1000], cost=1)
    cloud.host("small-drives", drives=[45] * 8, cost=1)
    cloud.add_flavor("db", ephemeral_gb=50, specs=SPREAD)
    assert refused(cloud.boot("db"))

    cloud.host("fits", drives=[10, 50], cost=100)
    assert host_of(cloud.boot("db")) == "fits"


def test_a_deleted_server_frees_its_drives(cloud):
    cloud.host("a", drives=[100, 100, 30, 30])
    cloud.add_flavor("db", root_gb=60, ephemeral_gb=60, specs=SPREAD)
    first = cloud.boot("db")
    assert refused(cloud.boot("db"))

    cloud.delete(first)
    cloud.assert_sound()

    assert cloud.drives(cloud.boot("db")["id"]) == {("a", 0): 60, ("a", 1): 60}


def test_closed_drives_take_no_disks(cloud):
    cloud.host("a", drives=[100] * 4)
    cloud.add_trait(drive_name("a", 0), drives.DRAINING_TRAIT)
    cloud.add_trait(drive_name("a", 2), drives.UNAVAILABLE_TRAIT)
    cloud.add_flavor("two", ephemeral_gb=20, specs=SPREAD)
    split = SPREAD | {"diskanti:ephemeral_disks": "2"}
    cloud.add_flavor("three", ephemeral_gb=20, specs=split)

    two, three = cloud.batch({"flavor": "two"}, {"flavor": "three"})

    assert set(cloud.drives(two["id"])) == {("a", 1), ("a", 3)}
    assert refused(three)


def test_boot_from_volume_claims_no_root_disk(cloud):
    cloud.host("a", drives=[50])
    cloud.add_flavor("diskless", root_gb=500, specs=SPREAD)
    cloud.add_flavor("scratch", root_gb=500, ephemeral_gb=40, specs=SPREAD)
    volume = {
        "source_type": "volume",
        "destination_type": "volume",
        "uuid": cloud.runtime.cinder.IMAGE_BACKED_VOL,
        "boot_index": 0,
    }

    for flavor, sizes in (("diskless", []), ("scratch", [40])):
        server = cloud.boot(flavor, imageRef="", block_device_mapping_v2=[volume])
        assert (host_of(server), cloud.sizes(server)) == ("a", sizes)
        cloud.delete(server)


def test_a_host_without_drives_takes_only_flavors_without_a_policy(cloud):
    cloud.host("plain", drives=[])
    cloud.add_flavor("web", root_gb=400)
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)

    db, *web = cloud.batch({"flavor": "db"}, *[{"flavor": "web"}] * 3)

    assert refused(db)
    # Its 1,000 GB of DISK_GB still count.
    assert sorted(map(refused, web)) == [False, False, True]
    running = next(server for server in web if not refused(server))
    assert cloud.claims(running["id"]) == {
        "plain": {"VCPU": 1, "MEMORY_MB": 1024, "DISK_GB": 400}
    }


def test_the_api_refuses_bad_extra_specs(cloud):
    flavor = cloud.add_flavor("db", specs=SPREAD)
    for key, value, named in (
        ("diskanti:policy", "scatter", "scatter"),
        ("diskanti:ephemeral_disks", "0", "'0'"),
        ("diskanti:ephemeral_disks", "two", "two"),
        ("diskanti:polcy", "spread", "diskanti:polcy"),
    ):
        with pytest.raises(client.OpenStackApiException, match=named) as caught:
            cloud.api.post_extra_spec(flavor, {"extra_specs": {key: value}})
        assert caught.value.response.status_code == 400
    assert cloud.api.get_flavor(flavor)["extra_specs"] == SPREAD

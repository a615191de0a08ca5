"""The driver after a refused resize, and after Placement has granted capacity twice."""

import contextlib
import threading
from unittest import mock

import pytest
from nova import context, objects

from nova_diskanti.cloud.drives import RESOURCE_CLASS as GB
from nova_diskanti.compute import capacity_check
from nova_diskanti.demo.cloud import STOCK, wait_for

from . import compute_hosts, stock
from .audit_steps import audit
from .base import SPREAD, host_of
from .claims import held
from .compute_steps import boot, cold_move, fail_on, live_move, use, wait_for_move

HOST = "OS-EXT-SRV-ATTR:host"


@pytest.fixture
def hosts(tmp_path):
    with compute_hosts.Cloud(tmp_path) as cloud:
        use(cloud, "qcow2", "rsync")
        cloud.set_service("stock", status="disabled")
        cloud.add_flavor("db", root_gb=2, ephemeral_gb=5, specs=SPREAD)
        yield cloud
        cloud.assert_sound()


def stored_flavor(server):
    admin = context.get_admin_context()
    return objects.RequestSpec.get_by_instance_uuid(admin, server["id"]).flavor.name


@pytest.mark.slow
def test_moves_after_a_refused_resize_use_the_servers_own_flavor(hosts):
    cloud = hosts
    cloud.add_flavor("small", root_gb=2, ephemeral_gb=4, specs=SPREAD)
    cloud.add_flavor("large", vcpus=2, root_gb=3, ephemeral_gb=5, specs=SPREAD)
    server, disks = boot(cloud, "db")

    assert host_of(cloud.act(server, "resize", {"flavorRef": "small"})) == "a"
    assert "space is 5 GB, and flavor small gives 4 GB" in cloud.log
    assert stored_flavor(server) == "db"

    def refuse(*args, **kwargs):
        raise OSError("no route to the other host")

    with mock.patch("nova_diskanti.compute.cold.Transfer.check", refuse):
        cloud.act(server, "resize", {"flavorRef": "large"})
        wait_for_move(cloud, server, "error")
    cloud.assert_sound(grace=20)
    assert stored_flavor(server) == "large"

    live_move(cloud, server, "b")
    cloud.assert_sound(grace=20)
    cloud.assert_placed(server, cloud.hosts["b"], disks)

    cloud.set_service("b", forced_down=True)
    assert cloud.act(server, "evacuate", {})[HOST] == "a"
    assert cloud.claims(server["id"])["a"]["VCPU"] == 1


@pytest.mark.parametrize("with_filter", [False, True], ids=["service", "filter"])
def test_a_request_spec_that_is_wrong_already(start_cloud, with_filter):
    options = {"scheduler": STOCK, "config": {"filter_scheduler": stock.documented()}}
    cloud = start_cloud(**options if with_filter else {})
    cloud.host("a")
    cloud.host("b")
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)
    cloud.add_flavor("other", vcpus=4, root_gb=50)
    server = cloud.boot("db", host="a")
    admin = context.get_admin_context()
    spec = objects.RequestSpec.get_by_instance_uuid(admin, server["id"])
    spec.flavor = objects.Flavor.get_by_name(admin, "other")
    spec.save()

    def assert_claims(host):
        assert cloud.api.get_server(server["id"])[HOST] == host
        own = {"VCPU": 1, "MEMORY_MB": 1024, "DISK_GB": 30}
        assert cloud.claims(server["id"])[host] == own
        on_drives = cloud.drives(server["id"])
        assert sorted(on_drives[drive] for drive in on_drives if drive[0] == host) == [
            10,
            20,
        ]

    cloud.act(server, "os-migrateLive", {"host": None, "block_migration": True})
    assert_claims("b")
    cloud.assert_sound(grace=20)
    cloud.act(server, "shelve")
    wait_for(lambda: not held(cloud, server["id"]), "the claim to go")
    cloud.act(server, "unshelve", {"host": "a"})
    assert_claims("a")
    cloud.set_service("a", forced_down=True)
    cloud.act(server, "evacuate", {})
    assert_claims("b")


def set_capacity(cloud, provider, resource, capacity):
    path = f"/resource_providers/{provider}/inventories/{resource}"
    inventory = cloud.placement_get(path)
    ratio = (capacity + 0.5) / (inventory["total"] - inventory["reserved"])
    cloud.placement_put(path, inventory | {"allocation_ratio": ratio})


@contextlib.contextmanager
def granted_twice(cloud, host, vcpus, servers=1):
    """Once all the servers hold their claims, leave a host with only so many vCPUs.

    That is what a double grant leaves, and SQLite cannot be brought to make one.
    """
    node, real = cloud.hosts[host].uuid, capacity_check.require_capacity
    meeting = threading.Barrier(
        servers, lambda: set_capacity(cloud, node, "VCPU", vcpus)
    )

    def check(instance, allocations, *args):
        if node in allocations:
            meeting.wait(60)
        real(instance, allocations, *args)

    with mock.patch.object(capacity_check, "require_capacity", check):
        yield
    set_capacity(cloud, node, "VCPU", 8)


@pytest.mark.slow
def test_of_two_that_claimed_the_same_capacity_one_is_refused(hosts):
    cloud = hosts
    cloud.add_aggregate("cheap", ["a"], {"diskanti:cost": "1"})
    cloud.add_aggregate("dear", ["b"], {"diskanti:cost": "100"})

    with granted_twice(cloud, "a", vcpus=1, servers=2):
        stayed, moved = sorted(cloud.batch(*[{"flavor": "db"}] * 2), key=host_of)
    assert (host_of(stayed), host_of(moved)) == ("a", "b")
    assert "a has 2 VCPU claimed of 1" in cloud.log
    cloud.assert_placed(moved, cloud.hosts["b"])
    disks = cloud.write(moved)

    # A move is refused while the guest still runs, and nothing has been copied.
    fail_on(cloud, "disk", AssertionError("a disk was copied"))
    with granted_twice(cloud, "a", vcpus=1):
        cloud.act(moved, "migrate", {"host": "a"})
        wait_for_move(cloud, moved, "error")
    cloud.assert_sound(grace=20)
    with granted_twice(cloud, "a", vcpus=1):
        live_move(cloud, moved, "a")
    cloud.assert_sound(grace=20)
    cloud.assert_placed(moved, cloud.hosts["b"], disks)
    assert cloud.api.get_server(moved["id"])["status"] == "ACTIVE"
    assert cloud.hosts["b"].connection.lookupByUUIDString(moved["id"]).isActive()
    cloud.tools.before_copy = lambda target: None

    # A capacity that the operator lowered under a running server stops nothing.
    node = cloud.hosts["a"].uuid
    drive = min(held(cloud, stayed["id"]).keys() - {node})
    with mock.patch.object(cloud.hosts["a"].service.manager.rt, "_update_to_placement"):
        set_capacity(cloud, node, "VCPU", 0)
        set_capacity(cloud, drive, GB, 1)
        found = [one.detail for one in audit(hosts=False).findings]
        assert len(found) == 2 and "a has 1 VCPU allocated of 0" in found
        assert host_of(cloud.act(stayed, "reboot", {"type": "HARD"})) == "a"
        image = {"imageRef": stayed["image"]["id"]}
        assert host_of(cloud.act(stayed, "rebuild", image)) == "a"
        cold_move(cloud, stayed, "b")

"""Audits of hosts that have files, and converting a host in place."""

import errno
import shutil
from unittest import mock

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.compute.folder import Folder
from nova_diskanti.demo.cloud import wait_for

from . import compute_fixtures
from .audit_steps import audit, kinds, manage
from .claims import held, hold
from .compute_steps import boot, cold_move, fail_on, mount_of, use

shared, cloud = compute_fixtures.shared, compute_fixtures.cloud


def move_file(host, server, disk, mount):
    """As an operator might, to a drive that was not claimed."""
    file = host.disks(server)[disk][0]
    drive_id = next(mount.glob("diskanti-*")).name.removeprefix("diskanti-")
    moved = shutil.move(file, host.instances / "_diskanti" / drive_id)
    link = host.instances / server["id"] / disk
    link.unlink()
    link.symlink_to(moved)


def start(cloud, server, way):
    cloud.configure({"diskanti": {"move_disks_on_start": way}})
    assert cloud.act(server, "reboot", {"type": "HARD"})["status"] == "ACTIVE"


@pytest.mark.slow
def test_claims_are_healed_after_novas_own_repairs(cloud):
    use(cloud, "qcow2", "rsync")
    a = cloud.hosts["a"]
    (server, names), (deleted, _) = boot(cloud, "db"), boot(cloud, "db")
    claim, stale = held(cloud, server["id"]), held(cloud, deleted["id"])
    cloud.delete(deleted)
    wait_for(lambda: not held(cloud, deleted["id"]), "its claim to go")
    hold(cloud, deleted["id"], stale)

    assert manage("heal_allocations", instance_uuid=server["id"], force=True) == 0
    assert manage("audit", delete=True) == 4
    assert held(cloud, server["id"]).keys() == {a.uuid}
    assert held(cloud, deleted["id"]).keys() == drives.gb_by_drive(stale).keys()
    assert kinds(audit()) == ["leaked-claim", "missing-claim"]
    assert held(cloud, deleted["id"])

    healed = audit(heal=True)
    assert (kinds(healed), len(healed.healed), healed.layouts) == ([], 2, 2)
    assert held(cloud, server["id"]) == claim
    assert not held(cloud, deleted["id"])

    (spare,) = set(a.mounts) - {mount_of(a, server, name) for name in names}
    move_file(a, server, "disk.eph0", spare)
    path = f"/resource_providers/{a.provider(a.disks(server)['disk.eph0'][0])}"
    path += f"/inventories/{drives.RESOURCE_CLASS}"
    cloud.placement_put(path, cloud.placement_get(path) | {"reserved": 99})
    (refused,) = audit(heal=True).findings
    assert (refused.kind, refused.remedy) == ("wrong-claim", None)
    assert "exceed the capacity" in refused.detail
    assert held(cloud, server["id"]) == claim
    cloud.placement_put(path, cloud.placement_get(path) | {"reserved": 1})
    assert kinds(audit(heal=True)) == []
    cloud.assert_placed(server, a, names)

    move_file(a, server, "disk.eph1", spare)
    stray = next(spare.glob("diskanti-*")) / f"{deleted['id']}.disk.0123456789ab"
    stray.write_text("someone's data")
    left = audit(heal=True)
    assert kinds(left) == ["shared-drive", "orphaned-file"]
    assert left.findings[1].detail == str(stray)
    assert stray.read_text() == "someone's data"
    assert sorted(drives.gb_by_drive(held(cloud, server["id"])).values()) == [2, 5]
    stray.unlink()
    with a.unmounted(spare):
        assert kinds(audit(heal=True)) == ["not-checked", "missing-disk"]
    assert sorted(drives.gb_by_drive(held(cloud, server["id"])).values()) == [2, 5]

    # The advice works, and no step of a move looks like a fault.
    seen = []
    cloud.tools.before_copy = lambda target: seen.append(audit(heal=True))
    cold_move(cloud, server, "b")
    cloud.tools.before_copy = lambda target: None
    assert seen
    assert not [one for report in seen for one in report.findings + report.healed]
    assert kinds(audit()) == []


def test_a_host_is_converted_in_place_and_back(cloud):
    use(cloud, "qcow2", "rsync")
    host = cloud.hosts["stock"]
    server, names = boot(cloud, "plain", host="stock")
    host.restart("diskanti.Driver")
    report = audit()
    assert (kinds(report), [one.kind for one in report.notes]) == ([], ["off-drives"])
    start(cloud, server, "never")
    assert not host.files(server)

    cloud.configure({"diskanti": {"drive_allocation_ratio": 0.02}})
    host.tick()
    start(cloud, server, "onto-drives")
    assert "needs drives for 3 GB, and this host's have 1 GB, 1 GB, 1" in cloud.log
    assert not host.files(server)
    cloud.configure({"diskanti": {"drive_allocation_ratio": 1}})
    host.tick()

    # A copy fails half way: the guest runs, and its next start finishes the job.
    fail_on(cloud, "disk.eph0", OSError(errno.ENOSPC, "No space left on device"))
    start(cloud, server, "onto-drives")
    cloud.tools.before_copy = lambda target: None
    cloud.assert_data(server, names)
    assert len(host.files(server)) == 1
    assert kinds(audit(heal=True)) == ["scattered-disks"]
    start(cloud, server, "onto-drives")
    cloud.assert_placed(server, host, names)
    assert kinds(audit()) == []

    def providers():
        host.tick()
        host.tick()
        return [p for p in cloud.providers().values() if "stock_" in p["name"]]

    # A lost claim does not make the host look ready for Nova's own driver.
    spread, spread_names = boot(cloud, "db", host="stock")
    manage("heal_allocations", instance_uuid=server["id"], force=True)
    start(cloud, spread, "off-drives")
    assert held(cloud, spread["id"]).keys() == {host.uuid}
    assert len(providers()) == 4
    full = shutil.disk_usage("/")._replace(free=0)
    with mock.patch("shutil.disk_usage", return_value=full):
        start(cloud, server, "off-drives")
    assert "has 0 free" in cloud.log
    assert len(host.files(server)) == 2
    cloud.act(server, "os-stop")
    cloud.act(server, "os-start")
    assert not providers()
    assert not list(host.root.glob("mnt/*/*/*"))

    host.restart("libvirt.LibvirtDriver")
    for each, disks in ((server, names), (spread, spread_names)):
        start(cloud, each, "never")
        cloud.assert_data(each, disks)
    assert kinds(audit()) == []

    # Both go onto drives again, but one is deleted while its disks are copied.
    host.restart("diskanti.Driver")
    start(cloud, spread, "onto-drives")
    cloud.assert_placed(spread, host, spread_names)

    link = Folder.link

    def overtaken(*args):
        if held(cloud, server["id"]):
            cloud.api.delete_server(server["id"])
            wait_for(lambda: not held(cloud, server["id"]), "the delete")
        link(*args)

    def ended():
        actions = cloud.api.get_instance_actions(server["id"])
        (last, *_) = (one for one in actions if one["action"] == "start")
        return last["message"]

    cloud.act(server, "os-stop")
    with mock.patch.object(Folder, "link", overtaken):
        cloud.api.post_server_action(server["id"], {"os-start": None})
        wait_for(ended, "the start to fail")
    assert not host.leftovers(server)
    assert not held(cloud, server["id"])

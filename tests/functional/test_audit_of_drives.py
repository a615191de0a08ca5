"""Audits of classes, dedicated drives and closed drives, on the real driver's files."""

import json

import pytest
from nova import context, objects

from nova_diskanti.cloud import drives

from . import compute_fixtures
from .audit_steps import audit, kinds, manage
from .base import SPREAD
from .claims import held, hold
from .compute_steps import boot, mount_of

pytestmark = pytest.mark.slow
shared, cloud = compute_fixtures.shared, compute_fixtures.cloud


def set_classes(cloud, *classes):
    cloud.classes["a"] = classes
    cloud.hosts["a"].restart()
    cloud.hosts["a"].tick()


def test_a_dedicated_disk_gets_its_drive_back(cloud):
    host = cloud.hosts["a"]
    set_classes(cloud, "hdd", "hdd", "fast")
    ours = {"diskanti:ephemeral_class": "fast", "diskanti:ephemeral_dedicated": "true"}
    server, _ = boot(cloud, cloud.add_flavor("osd", 1, 512, 1, 2, 0, SPREAD | ours))
    whole = held(cloud, server["id"])
    assert kinds(audit(heal=True)) == [] and held(cloud, server["id"]) == whole

    # Nova's own repair drops the drives, and something else is then given one.
    (drive,) = drives.dedicated(whole)
    manage("heal_allocations", instance_uuid=server["id"], force=True)
    leaked = "0" * 8 + server["id"][8:]
    hold(cloud, leaked, drives.with_gb_by_drive({}, (), {drive: 1}))
    assert kinds(audit()) == ["leaked-claim", "missing-claim", "not-dedicated"]
    assert kinds(audit(heal=True)) == [] and held(cloud, server["id"]) == whole

    set_classes(cloud, "hdd", "hdd", "slow")
    (found,) = audit(heal=True).findings
    assert found.kind == "wrong-class" and str(host.mounts[2]) in found.detail
    assert held(cloud, server["id"]) == whole
    set_classes(cloud)


def test_a_drive_that_is_gone_is_named(cloud):
    server, _ = boot(cloud, "pair")
    host = cloud.hosts["a"]
    mount = mount_of(host, server, "disk.eph0")
    with host.unmounted(mount):
        report = audit(heal=True)
    assert kinds(report) == ["not-checked", "missing-disk"] and not report.healed
    drive, disk = report.findings
    assert f"{mount} " in drive.detail and "it is not mounted" in drive.detail
    assert f"disk.eph0 on drive {mount}" in disk.detail
    assert "`nova-diskanti recover a`" in disk.advice
    rows = {row["mount"]: row for row in json.loads(report.json())["drives"]}
    gone = rows.pop(str(mount))
    assert (gone["id"], gone["reason"], gone["free_gb"]) == (
        *(drive.drive, "unmounted", None),
    )
    assert {(row["state"], row["free_gb"]) for row in rows.values()} == {("open", 100)}
    assert kinds(audit()) == []

    with host.filled(mount):
        full = audit()
    assert kinds(full) == ["unavailable-drive"]
    assert "it is full; 0 of its 100 GB are really free" in full.text()


def test_a_drive_move_that_no_host_runs_is_reported_and_left(cloud):
    server, _ = boot(cloud, "pair")
    host, before = cloud.hosts["a"], held(cloud, server["id"])
    spare = next(
        uuid
        for uuid, one in cloud.providers().items()
        if one["parent_provider_uuid"] == host.uuid and uuid not in before
    )
    both = drives.with_gb_by_drive(before, (), {spare: 2})
    instance = objects.Instance.get_by_uuid(context.get_admin_context(), server["id"])
    instance.task_state = "migrating"
    instance.save()
    hold(cloud, server["id"], both)
    assert kinds(audit(heal=True)) == ["stuck-move"]
    assert kinds(audit(heal=True, hosts=False)) == []
    assert held(cloud, server["id"]) == both

    instance.task_state = None
    instance.save()
    assert kinds(audit()) == ["wrong-claim"]
    assert kinds(audit(heal=True)) == [] and held(cloud, server["id"]) == before

"""Audits of claims alone, on hypervisors that have no files."""

import contextlib
import uuid
from unittest import mock

import pytest
from nova import objects
from nova.scheduler import rpcapi
from nova.scheduler.client import report

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector import consumers
from nova_diskanti.demo.cloud import wait_for

from .audit_steps import audit, kinds, manage
from .base import SPREAD, host_of
from .claims import held, hold


@pytest.fixture
def cloud(start_cloud):
    cloud = start_cloud(cells=2)
    cloud.host("a")
    cloud.host("b")
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)
    return cloud


@contextlib.contextmanager
def claims_never_freed():
    client = report.SchedulerReportClient
    with mock.patch.object(client, "delete_allocation_for_instance") as free:
        yield
        wait_for(lambda: free.called, "Nova to try to free a claim")


def answer_lost():
    select = rpcapi.SchedulerAPI.select_destinations

    def die(*args, **kwargs):
        select(*args, **kwargs)
        raise TimeoutError

    return mock.patch.object(rpcapi.SchedulerAPI, "select_destinations", die)


def test_leaked_claims_go_and_all_others_stay(cloud):
    deleted, moved, failed, resizing = cloud.burst([{"flavor": "db", "host": "a"}] * 4)
    cloud.act(resizing, "migrate", {"host": "b"})
    restorable = cloud.boot("db")
    cloud.configure({"DEFAULT": {"reclaim_instance_interval": 3600}})
    cloud.delete(restorable)
    cloud.configure({"DEFAULT": {"reclaim_instance_interval": 0}})
    assert kinds(audit(hosts=False)) == []

    with claims_never_freed():
        cloud.delete(deleted)
    cloud.act(moved, "migrate", {"host": "b"})
    with claims_never_freed():
        cloud.api.post_server_action(moved["id"], {"confirmResize": None})
    with answer_lost():
        buried = cloud.boot("db")
    assert buried["status"] == "ERROR"
    before = held(cloud, failed["id"])
    cloud.hypervisors["a"].fail_live_migrations = True
    with mock.patch("nova.compute.manager.ComputeManager._revert_allocation"):
        cloud.act(failed, "os-migrateLive", {"host": "b", "block_migration": "auto"})
        wait_for(lambda: len(audit(hosts=False).findings) == 4, "the rollback")
    assert "b" in cloud.claims(failed["id"])

    drive = next(iter(drives.gb_by_drive(held(cloud, moved["id"]))))
    on_drive = {drive: {"resources": {drives.RESOURCE_CLASS: 1}}}
    archived, typed, stranger = (str(uuid.uuid4()) for _ in range(3))
    hold(cloud, archived, on_drive)
    hold(cloud, typed, on_drive, consumer_type="RESERVATION")
    hold(cloud, stranger, {cloud.provider("a")["uuid"]: {"resources": {"VCPU": 1}}})

    found = audit(hosts=False)
    assert {(one.kind, one.server or one.consumer) for one in found.findings} == {
        ("leaked-claim", deleted["id"]),
        ("leaked-claim", moved["id"]),
        ("leaked-claim", buried["id"]),
        ("leaked-claim", archived),
        ("wrong-claim", failed["id"]),
    }
    assert {(one.kind, one.server or one.consumer) for one in found.notes} == {
        ("in-flight", resizing["id"]),
        ("foreign-claim", typed),
        ("foreign-claim", stranger),
    }

    read = consumers._read

    def without_cell2(context, *args):
        if context.cell_uuid == cloud.runtime.cell_mappings["cell2"].uuid:
            raise ConnectionError
        return read(context, *args)

    with mock.patch.object(consumers, "_read", without_cell2):
        partial = audit(hosts=False, heal=True)
    assert kinds(partial) == ["not-checked"]
    assert "cell2" in partial.findings[0].detail
    assert held(cloud, archived) and held(cloud, deleted["id"])
    assert held(cloud, failed["id"]) == before

    for consumer in (typed, stranger):
        assert held(cloud, consumer)
    healed = audit(hosts=False, heal=True)
    assert kinds(healed) == []
    assert len(partial.healed) + len(healed.healed) == 5
    for consumer in (typed, stranger):
        assert held(cloud, consumer)
        hold(cloud, consumer, {})
    assert cloud.act(restorable, "restore")["status"] == "ACTIVE"
    cloud.act(resizing, "revertResize")
    assert "a" in cloud.claims(resizing["id"])


@pytest.mark.slow
def test_nothing_is_healed_on_a_guess_or_in_a_race(cloud):
    stripped, evacuated, shelved = cloud.burst([{"flavor": "db", "host": "a"}] * 3)
    claim = held(cloud, shelved["id"])
    cloud.act(shelved, "shelve")
    cloud.set_service("a", forced_down=True)
    cloud.act(evacuated, "evacuate", {})
    assert {"a", "b"} <= cloud.claims(evacuated["id"]).keys()
    cloud.add_flavor("bare", root_gb=1)
    cloud.host("driveless", drives=())
    with mock.patch.object(objects.Instance, "create") as died:
        died.side_effect = ConnectionError
        stuck = cloud.create("bare", host="driveless")
        wait_for(lambda: died.called, "the conductor to die")
    assert kinds(audit(hosts=False, heal=True)) == []
    assert kinds(audit(hosts=False, heal=True, stuck_after=0)) == ["stuck-build"]
    assert held(cloud, stuck)
    with claims_never_freed():
        cloud.delete({"id": stuck})
    assert [one.server for one in audit(hosts=False, heal=True).healed] == [stuck]
    cloud.set_service("driveless", status="disabled")

    # These hypervisors have no endpoint, like the driver of an earlier release.
    whole = held(cloud, stripped["id"])
    manage("heal_allocations", instance_uuid=stripped["id"], force=True)
    silent = audit(heal=True, timeout=0.2)
    assert kinds(silent) == ["not-checked", "not-checked", "missing-claim"]
    assert not silent.healed and not drives.gb_by_drive(held(cloud, stripped["id"]))
    hold(cloud, stripped["id"], whole)

    # The server is given a claim between the audit's last look and its write.
    hold(cloud, shelved["id"], claim)
    rewrite = Placement.rewrite

    def overtaken(placement, consumers):
        if cloud.api.get_server(shelved["id"])["status"] != "ACTIVE":
            cloud.act(shelved, "unshelve")
        rewrite(placement, consumers)

    with mock.patch.object(Placement, "rewrite", overtaken):
        raced = audit(hosts=False, heal=True)
    assert host_of(cloud.api.get_server(shelved["id"])) == "b"
    assert "b" in cloud.claims(shelved["id"])
    # Nova added its claim to the leaked one, and only that part was then dropped.
    assert "a" not in cloud.claims(shelved["id"])
    assert [one.host for one in raced.healed] == ["a"]

    drive = next(iter(drives.gb_by_drive(whole)))
    path = f"/resource_providers/{drive}/inventories/{drives.RESOURCE_CLASS}"
    cloud.add_trait(cloud.providers()[drive]["name"], drives.DRAINING_TRAIT)
    assert kinds(audit(hosts=False, heal=True)) == []
    cloud.placement_put(path, cloud.placement_get(path) | {"reserved": 99})
    assert kinds(audit(hosts=False)) == ["over-capacity"]
    cloud.placement_put(path, cloud.placement_get(path) | {"reserved": 0})

"""Every operation on the mixed cloud. Its steps check claims and rules as they end."""

import pytest
from oslo_upgradecheck.upgradecheck import Code

from nova_diskanti.model import Ledger
from nova_diskanti.status import checks

from . import mixed_cloud
from .audit_steps import audit, kinds
from .mixed_cloud import HOSTS, SERVERS, request
from .test_look import Commands
from .test_moves import LIVE, OTHER_IMAGE, last_move
from .test_status import expect

#: The one GPU host leaves its server nowhere to go.
MOVABLE = [name for name in SERVERS if name != "cuda"]


def moved(before, after):
    return {name for name in before if before[name] != after[name]}


def larger(server):
    return {"flavorRef": f"{server['flavor']['original_name']}-large"}


@pytest.mark.slow
def test_every_server_operation(start_cloud):
    mixed = mixed_cloud.start(start_cloud).populate()
    cloud, before = mixed.cloud, {name: one.host for name, one in SERVERS.items()}

    for action, body, reverted, confirmed in (
        ("resize", larger, MOVABLE[::2], MOVABLE[1::2]),
        ("migrate", None, MOVABLE[1::2], MOVABLE[::2]),
    ):
        assert moved(before, mixed.act(action, MOVABLE, body, "VERIFY_RESIZE")) == {
            *MOVABLE
        }
        mixed.act("revertResize", reverted)
        after = mixed.act("confirmResize", confirmed)
        assert moved(before, after) == {*confirmed}
        before = after
    live = mixed.act("os-migrateLive", MOVABLE, LIVE)
    assert moved(before, live) == {*MOVABLE}

    assert mixed.act("migrate", ["cuda"]) == live
    last_move(cloud, "error")
    from_images = [name for name, one in SERVERS.items() if not one.volume]
    assert mixed.act("rebuild", from_images, {"imageRef": OTHER_IMAGE}) == live

    down = {live[name] for name in ("db", "on-ceph", "west")}
    stranded = [name for name in live if live[name] in down]
    for host in down:
        cloud.set_service(host, forced_down=True)
    evacuated = mixed.act("evacuate", stranded, {}, "SHUTOFF")
    assert moved(live, evacuated) == {*stranded}
    for host in down:
        cloud.runtime.restart_compute_service(cloud.runtime.computes[host])
        cloud.set_service(host, forced_down=False)

    assert not any(mixed.act("shelve", SERVERS, status="SHELVED_OFFLOADED").values())
    assert all(mixed.act("unshelve", SERVERS).values())
    assert kinds(audit(hosts=False)) == []

    for server in mixed.servers.values():
        cloud.api.delete_server(server["id"])
    assert mixed.check() == {}


@pytest.mark.slow
def test_boot_then_pass_drain_audit_status_and_snapshot(start_cloud, capsys):
    mixed = mixed_cloud.start(start_cloud).populate()
    cloud, site = mixed.cloud, mixed.site

    hosts = mixed.boot(*(request(f"new-{f}", f, "east") for f in ("web", "erp")))
    assert hosts[0] in ("drives-1", "files-1", "ceph-2") and hosts[1] == "files-1"

    record = site.run()
    where = mixed.check()
    assert (record.failed, record.ended) == ([], None)
    assert {*where.values()} == {"gpu", "drives-2", "ceph-1", "drives-4"}

    for host in ("drives-2", "ceph-1"):
        site.run(drain=(host, None))
        where = mixed.check()
        assert host not in where.values()
    assert (where["pinned"], where["erp"]) == ("drives-1", "files-1")
    assert where["on-ceph"] == "ceph-2"

    assert kinds(audit(hosts=False)) == []
    for name in checks.CHECKS:
        expect(name, Code.SUCCESS)

    run = Commands(capsys)
    problem = run.snapshot()
    assert set(problem.hosts) == set(HOSTS)
    assert sorted(one.host for one in problem.instances) == sorted(where.values())
    assert Ledger(problem).cost == sum(HOSTS[host].cost for host in {*where.values()})
    for name in ("db", "erp", "west"):
        shown = {drive: claim[0] for drive, claim in run.disks(name).items()}
        assert shown == cloud.drives(mixed.servers[name]["id"]), name

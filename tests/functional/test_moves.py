"""Every operation that moves a server takes its drive claims along."""

import pytest

from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.demo.hypervisor import Hardware

from .base import ROOT, SPREAD, blank, host_of

ON_SOURCE = {("source", 0): 10, ("source", 1): 20, ("source", 2): 20}
LIVE = {"host": None, "block_migration": True}
OTHER_IMAGE = "a2459075-d96c-40d5-893e-577ff92e721c"
TWO_EPHEMERALS = SPREAD | {"diskanti:ephemeral_disks": "2"}


@pytest.fixture
def server(cloud):
    """A server that fills ``source``. The cheapest other host has too few drives."""
    cloud.host("source", drives=[10, 20, 20], cost=1)
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=40, specs=TWO_EPHEMERALS)
    server = cloud.boot("db")
    assert cloud.drives(server["id"]) == ON_SOURCE
    cloud.host("decoy", drives=[500, 500], cost=2)
    cloud.host("target", drives=[50, 50, 50], cost=100)
    return server


def last_move(cloud, status):
    """Wait for the newest migration to reach a status."""

    def probe():
        move = max(cloud.api.get_migrations(), key=lambda move: move["id"])
        return move if move["status"] == status else None

    return wait_for(probe, f"a migration that is {status}", timeout=30)


def finish(cloud, server, action):
    cloud.api.post_server_action(server["id"], {action: None})
    last_move(cloud, "confirmed" if action == "confirmResize" else "reverted")
    cloud.assert_sound()
    return cloud.api.get_server(server["id"])


def place(cloud, server):
    return host_of(server), cloud.sizes(server)


def test_cold_migration_reverted_then_confirmed(cloud, server):
    assert place(cloud, cloud.act(server, "migrate")) == ("target", [10, 20, 20])
    assert cloud.drives(last_move(cloud, "finished")["uuid"]) == ON_SOURCE

    assert host_of(finish(cloud, server, "revertResize")) == "source"
    assert cloud.drives(server["id"]) == ON_SOURCE

    cloud.act(server, "migrate")
    server = finish(cloud, server, "confirmResize")
    assert place(cloud, server) == ("target", [10, 20, 20])


def test_resize_claims_the_new_sizes(cloud, server):
    cloud.add_flavor("larger", root_gb=30, ephemeral_gb=40, specs=TWO_EPHEMERALS)
    resize = {"flavorRef": "larger"}

    assert place(cloud, cloud.act(server, "resize", resize)) == ("target", [20, 20, 30])
    finish(cloud, server, "revertResize")
    assert cloud.drives(server["id"]) == ON_SOURCE

    cloud.act(server, "resize", resize)
    server = finish(cloud, server, "confirmResize")
    assert place(cloud, server) == ("target", [20, 20, 30])


def test_resize_on_the_same_host_holds_old_and_new_disks(cloud):
    cloud.configure({"DEFAULT": {"allow_resize_to_same_host": True}})
    cloud.host("only", drives=[10, 50])
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=50, specs=SPREAD)
    cloud.add_flavor("larger", root_gb=20, ephemeral_gb=50, specs=SPREAD)
    server = cloud.boot("db")
    # The new disks fit only on the two drives that are added now.
    cloud.hypervisors["only"].hardware = Hardware(8, 32768, (10, 50, 50, 20))
    cloud.runtime._run_periodics()
    old = {("only", 0): 10, ("only", 1): 50}
    new = {("only", 2): 50, ("only", 3): 20}

    for action, kept in (("revertResize", old), ("confirmResize", new)):
        cloud.act(server, "resize", {"flavorRef": "larger"})
        assert cloud.drives(last_move(cloud, "finished")["uuid"]) == old
        assert cloud.drives(server["id"]) == new
        finish(cloud, server, action)
        assert cloud.drives(server["id"]) == kept


def test_a_move_that_fits_nowhere_changes_nothing(cloud, server):
    cloud.set_service("target", status="disabled")

    for action, body in (("migrate", None), ("os-migrateLive", LIVE)):
        server = cloud.act(server, action, body)
        last_move(cloud, "error")
        cloud.assert_sound()
        assert (host_of(server), cloud.drives(server["id"])) == ("source", ON_SOURCE)
    assert len(cloud.api.get_migrations()) == 2


def test_live_migration_rolled_back_then_done(cloud, server):
    cloud.hypervisors["source"].fail_live_migrations = True
    cloud.act(server, "os-migrateLive", LIVE)
    assert last_move(cloud, "failed")["dest_compute"] == "target"
    cloud.assert_sound()
    assert cloud.drives(server["id"]) == ON_SOURCE

    cloud.hypervisors["source"].fail_live_migrations = False
    server = cloud.act(server, "os-migrateLive", LIVE)
    last_move(cloud, "completed")
    cloud.assert_sound()
    assert place(cloud, server) == ("target", [10, 20, 20])

    server = cloud.act(server, "os-migrateLive", LIVE | {"host": "source"})
    assert (host_of(server), cloud.drives(server["id"])) == ("source", ON_SOURCE)


def test_evacuation_frees_the_source_when_it_returns(cloud, server):
    cloud.set_service("source", forced_down=True)

    server = cloud.act(server, "evacuate", {})

    last_move(cloud, "done")
    held = cloud.drives(server["id"])
    assert held.items() >= ON_SOURCE.items()
    assert sorted(gb for (host, _), gb in held.items() if host == "target") == [
        10,
        20,
        20,
    ]

    cloud.runtime.restart_compute_service(cloud.runtime.computes["source"])
    assert {host for host, _ in cloud.drives(server["id"])} == {"target"}
    assert cloud.sizes(server) == [10, 20, 20]


def test_shelve_frees_the_drives_and_unshelve_claims_anew(cloud, server):
    cloud.act(server, "shelve")
    wait_for(lambda: not cloud.claims(server["id"]), "the claims to go", timeout=30)
    cloud.settle()
    cloud.set_service("source", status="disabled")

    assert place(cloud, cloud.act(server, "unshelve")) == ("target", [10, 20, 20])


def test_rebuild_keeps_the_drives_of_a_full_host(cloud, server):
    server = cloud.act(server, "rebuild", {"imageRef": OTHER_IMAGE})

    assert len(cloud.selections) == 2, "a new image is put to the scheduler"
    assert (host_of(server), server["image"]["id"]) == ("source", OTHER_IMAGE)
    assert cloud.drives(server["id"]) == ON_SOURCE


def test_a_move_reads_the_mappings_of_the_server(cloud):
    cloud.host("source", cost=1)
    cloud.host("target", cost=100)
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=90, specs=SPREAD)
    cloud.add_flavor("larger", root_gb=20, ephemeral_gb=90, specs=SPREAD)
    server = cloud.boot("db", block_device_mapping_v2=[ROOT, blank(60), blank(30)])

    server = cloud.act(server, "resize", {"flavorRef": "larger"})

    assert place(cloud, server) == ("target", [20, 30, 60])


def test_resize_prefers_its_own_cell_and_can_leave_it(start_cloud):
    cloud = start_cloud(cells=2)
    cloud.runtime.policy.set_rules(
        {"compute:servers:resize:cross_cell": "@"}, overwrite=False
    )
    cloud.host("source", cost=1)
    cloud.add_flavor("db", root_gb=10, ephemeral_gb=40, specs=SPREAD)
    cloud.add_flavor("larger", root_gb=30, ephemeral_gb=40, specs=SPREAD)
    server = cloud.boot("db")
    before = cloud.drives(server["id"])
    cloud.host("near", cost=100)
    cloud.host("far", cost=1, cell="cell2")
    resize = {"flavorRef": "larger"}

    assert host_of(cloud.act(server, "resize", resize)) == "near"
    finish(cloud, server, "revertResize")
    assert cloud.drives(server["id"]) == before

    cloud.set_service("near", status="disabled")
    cloud.act(server, "resize", resize)
    assert place(cloud, finish(cloud, server, "confirmResize")) == ("far", [30, 40])
